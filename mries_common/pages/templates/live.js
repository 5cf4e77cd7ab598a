"use strict";
// Fetch the page again and change only what differs, so that the focus, open sections and typed values stay.
const EVERY_MS = 5000, PATIENCE_MS = 8000;
const live = document.getElementById("live"), stale = document.getElementById("stale");
let asked = 0, shown = 0, timer;

function morph(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.localName === "output") return;
  for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
    const value = fresh.getAttribute(name);
    if (name === "open" || value === old.getAttribute(name)) continue;
    if (value === null) old.removeAttribute(name); else old.setAttribute(name, value);
  }
  const children = [...fresh.childNodes];
  children.forEach((child, place) => {
    const here = old.childNodes[place];
    if (!here) old.append(child);
    else if (here.nodeName === child.nodeName && here.id === child.id) morph(here, child);
    else here.replaceWith(child);
  });
  while (old.childNodes.length > children.length) old.lastChild.remove();
}

// Returns the program's refusal, if any. Throws if it gives no answer.
async function load(path, options) {
  const turn = ++asked;
  const reply = await fetch(path, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) });
  const text = await reply.text();
  if (reply.status >= 500) throw new Error(text);
  if (!reply.ok) return text;
  if (turn < shown) return "";
  shown = turn;
  const fresh = new DOMParser().parseFromString(text, "text/html").getElementById("live");
  // The login has ended, or the program has been upgraded.
  if (fresh?.dataset.version !== live.dataset.version) location.reload(); else morph(live, fresh);
  stale.hidden = true;
  return "";
}

async function refresh() {
  clearTimeout(timer);
  const problem = document.hidden ? "" : await load("/").catch(() => "no answer");
  if (problem && stale.hidden) {
    stale.textContent = `Out of date: the program does not answer. This is how things stood on ${live.dataset.time}. Trying again…`;
    stale.hidden = false;
  }
  clearTimeout(timer);
  timer = setTimeout(refresh, EVERY_MS);
}
timer = setTimeout(refresh, EVERY_MS);
document.addEventListener("visibilitychange", refresh);

document.addEventListener("submit", async (event) => {
  const form = event.target, card = form.closest(".card");
  if (form.getAttribute("action") !== "/command") return;
  event.preventDefault();
  if (form.dataset.confirm && !confirm(form.dataset.confirm)) return;
  const body = new URLSearchParams(new FormData(form)), section = form.closest("details");
  const refusal = await load("/command", { method: "POST", body })
    .catch(() => "The program did not answer. Check whether the command was taken.");
  card.querySelector("output").textContent = refusal;
  if (refusal) return;
  if (section) section.open = false;
  if (section || !form.isConnected) card.querySelector("summary").focus();
});

// A chart reads out the step under the pointer, or the one that the arrow keys lead to.
const pointedAt = new WeakMap();
function readOut(event, stepOf) {
  const canvas = event.target.closest?.(".canvas");
  if (!canvas) return;
  const readouts = JSON.parse(canvas.dataset.readouts);
  const present = Math.floor(readouts.length * canvas.dataset.now / 100);
  const step = stepOf(pointedAt.get(canvas) ?? present, readouts.length, canvas.getBoundingClientRect());
  if (step === null) pointedAt.delete(canvas); else pointedAt.set(canvas, Math.max(0, Math.min(step, readouts.length - 1)));
  canvas.parentNode.querySelector("output").textContent = readouts[pointedAt.get(canvas)] ?? "";
}
for (const name of ["pointermove", "pointerdown"]) {
  document.addEventListener(name, (event) => readOut(event, (_, steps, box) => Math.floor(steps * (event.clientX - box.left) / box.width)));
}
document.addEventListener("pointerout", (event) => event.pointerType === "mouse" && readOut(event, () => null));
document.addEventListener("focusout", (event) => readOut(event, () => null));
document.addEventListener("focusin", (event) => readOut(event, (step) => step));
document.addEventListener("keydown", (event) => readOut(event, (step) => step + ({ ArrowLeft: -1, ArrowRight: 1 }[event.key] ?? 0)));
