function mpc = feeder
%FEEDER  A made-up 20 kV town feeder of ten buses, for the tutorial.

mpc.version = '2';
mpc.baseMVA = 10;

%  bus  type  Pd    Qd    Gs  Bs  area  Vm  Va  baseKV  zone  Vmax  Vmin
mpc.bus = [
    1   3     0     0     0   0   1     1   0   20      1     1.05  0.95;
    2   1     0.20  0.06  0   0   1     1   0   20      1     1.05  0.95;
    3   1     0.15  0.05  0   0   1     1   0   20      1     1.05  0.95;
    4   1     0.25  0.08  0   0   1     1   0   20      1     1.05  0.95;
    5   1     0.10  0.03  0   0   1     1   0   20      1     1.05  0.95;
    6   1     0.12  0.04  0   0   1     1   0   20      1     1.05  0.95;
    7   1     0.18  0.06  0   0   1     1   0   20      1     1.05  0.95;
    8   1     0.22  0.07  0   0   1     1   0   20      1     1.05  0.95;
    9   1     0.08  0.02  0   0   1     1   0   20      1     1.05  0.95;
    10  1     0.20  0.06  0   0   1     1   0   20      1     1.05  0.95;
];

%  bus  Pg  Qg  Qmax  Qmin  Vg    mBase  status  Pmax  Pmin
mpc.gen = [
    1   0   0   10    -10   1.02  10     1       10    0;
];

%  from  to  r      x      b  rateA  rateB  rateC  ratio  angle  status
mpc.branch = [
    1    2   0.012  0.010  0  8      0      0      0      0      1;
    2    3   0.016  0.012  0  8      0      0      0      0      1;
    3    4   0.020  0.014  0  5      0      0      0      0      1;
    4    5   0.024  0.016  0  5      0      0      0      0      1;
    5    6   0.018  0.012  0  5      0      0      0      0      1;
    3    7   0.022  0.015  0  5      0      0      0      0      1;
    7    8   0.026  0.017  0  5      0      0      0      0      1;
    8    9   0.015  0.010  0  5      0      0      0      0      1;
    9    10  0.021  0.014  0  5      0      0      0      0      1;
    6    10  0.030  0.020  0  5      0      0      0      0      0;  % a tie line, normally open
];
