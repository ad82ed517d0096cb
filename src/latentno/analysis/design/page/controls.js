// A control for each input. Each keeps `control.value` up to date, and calls `changed`.

import { ACCENT, element, format, post, row } from "./common.js";

const MARGIN = { l: 40, r: 8, t: 4, b: 20 };
const SMALL = { margin: MARGIN, font: { size: 10 } };
const STEPS = 1000;

export function addControl(parent, control, changed, failed) {
  ({ slider, curve, draw })[control.kind](parent, control, changed, failed);
}

function slider(parent, control, changed) {
  const [forth, back] = control.log ? [Math.log, Math.exp] : [Number, Number];
  const [low, high] = control.range.map(forth);
  const input = element("input", { type: "range", min: 0, max: STEPS, ariaLabel: control.name });
  const shown = element("output", {}, format(control.value, 4));
  input.value = (STEPS * (forth(control.value) - low)) / (high - low || 1);
  input.oninput = () => {
    control.value = back(low + ((high - low) * input.value) / STEPS);
    shown.value = format(control.value, 4);
    changed();
  };
  parent.append(element("div", { className: "control" }, row(control.name, shown), input));
}

// A chart with a button that replaces the field by a draw from its prior.
function chartFor(parent, control, redraw, changed, failed) {
  const chart = element("div", { className: `chart ${control.kind}`, ariaLabel: control.name });
  const button = element("button", { ariaLabel: `New draw of ${control.name}` }, "New draw");
  let seed = 0;
  button.onclick = () =>
    post("draw", { name: control.name, seed: ++seed }).then((drawn) => {
      Object.assign(control, drawn);
      redraw();
      changed();
    }, failed);
  const label = `${control.name}(${control.over.join(", ")})`;
  parent.append(element("div", { className: "control" }, row(label, button), chart));
  return chart;
}

function draw(parent, control, changed, failed) {
  const redraw = () => Plotly.restyle(chart, { z: [control.picture] });
  const chart = chartFor(parent, control, redraw, changed, failed);
  const [x, y] = control.sensors;
  const image = { type: "heatmap", x, y, z: control.picture, colorscale: "Viridis", zsmooth: "best", showscale: false };
  Plotly.newPlot(chart, [image], structuredClone(SMALL), { staticPlot: true });
}

function curve(parent, control, changed, failed) {
  const redraw = () => Plotly.restyle(chart, { y: [[...control.value]] });
  const chart = chartFor(parent, control, redraw, changed, failed);
  const [x] = control.sensors;
  const [low, high] = control.range;
  const layout = { ...structuredClone(SMALL), xaxis: { range: [x[0], x.at(-1)] }, yaxis: { range: [low, high] } };
  const line = { x, y: [...control.value], mode: "lines", line: { color: ACCENT } };
  Plotly.newPlot(chart, [line], layout, { staticPlot: true });
  chart.title = "Drag the curve, or draw a new one over it";

  // Bend the curve through the pointer with a Gaussian brush, as wide as the prior's bumps.
  function pull(at, target) {
    const change = target - control.value[at];
    control.value = control.value.map((value, i) => {
      const apart = Math.abs(i - at);
      const distance = control.periodic ? Math.min(apart, x.length - apart) : apart;
      return value + change * Math.exp(-((distance / control.reach) ** 2) / 2);
    });
  }

  // The points of this stroke, by sensor. Pulling to all of them in turn fits the curve to it.
  const stroke = new Map();
  const clamp = (share) => Math.min(1, Math.max(0, share));
  function follow(event) {
    const box = chart.getBoundingClientRect();
    const across = (event.clientX - box.left - MARGIN.l) / (box.width - MARGIN.l - MARGIN.r);
    const up = (box.bottom - MARGIN.b - event.clientY) / (box.height - MARGIN.t - MARGIN.b);
    const at = Math.round(clamp(across) * (x.length - 1));
    stroke.delete(at);
    stroke.set(at, low + clamp(up) * (high - low));
    for (const [sensor, target] of stroke) pull(sensor, target);
    redraw();
    changed();
  }
  chart.onpointerdown = (event) => {
    chart.setPointerCapture(event.pointerId);
    stroke.clear();
    follow(event);
  };
  chart.onpointermove = (event) => chart.hasPointerCapture(event.pointerId) && follow(event);
}
