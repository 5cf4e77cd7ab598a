"use strict";
// Draws one chart per turn of the event loop, so that a page with hundreds stays responsive.
// Charts in a closed section wait until it is opened.
const axis = {
  automargin: true, gridcolor: "#e8ecf0", zerolinecolor: "#9aa5b1", title: { standoff: 6, font: { size: 11 } },
};
const template = {
  layout: {
    font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: "#1c2733" },
    margin: { l: 44, r: 12, t: 8, b: 28 },
    xaxis: { ...axis, showgrid: false, zeroline: false },
    yaxis: axis,
    hovermode: "x unified",
    showlegend: true,
    legend: {
      orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal", itemwidth: 30, tracegroupgap: 0,
    },
  },
};
// No toolbar: plotly's has a button that uploads the chart.
const config = { responsive: true, displayModeBar: false };

let drawing = false;
async function drawOpenCharts() {
  if (drawing) return;
  drawing = true;
  const waiting = () => [...document.querySelectorAll(".chart:not(.drawn)")].find((c) => !c.closest("details:not([open])"));
  for (let chart = waiting(); chart; chart = waiting()) {
    chart.classList.add("drawn");
    const { data, layout } = JSON.parse(chart.nextElementSibling.textContent);
    await Plotly.newPlot(chart, data, { ...layout, template }, config).catch(console.error);
    await new Promise((resume) => setTimeout(resume));
  }
  drawing = false;
}
document.addEventListener("toggle", drawOpenCharts, true);
drawOpenCharts();
