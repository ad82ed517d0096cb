// Ties the controls to the picture and the outputs. The picture announces each frame as "drawn".

import { REST_MILLISECONDS, coalesced, element, format, post, row, unpack } from "./common.js";
import { addControl } from "./controls.js";
import { painter } from "./picture.js";

const SVG = "http://www.w3.org/2000/svg";

const page = Object.fromEntries([...document.querySelectorAll("[id]")].map((node) => [node.id, node]));
const percent = (share) => (share === null ? "unknown" : `${format(100 * share, 2)}%`);

function say(text) {
  page.message.textContent = text;
  page.message.hidden = !text;
}
const failed = (error) => say(error.message);

const setup = await post("setup");
const inputs = () => Object.fromEntries(setup.controls.map(({ name, value }) => [name, value]));
// The scene that is on show, whole or cut open, and the function that paints on it.
let onShow, paint;
const showOutputs = setup.outputs.map(addOutput);
// Counts the changes of the inputs, so that an answer to an earlier state can be told.
let revision = 0;
let resting;

// A number, the solver's beside it, and their course in time. Returns what updates them.
function addOutput(name) {
  const [value, solved] = [element("output", { ariaLabel: name }), element("output")];
  const second = row("by the solver", solved);
  second.classList.add("solved");
  const [chart, course, cursor] = ["svg", "polyline", "line"].map((tag) => document.createElementNS(SVG, tag));
  chart.append(course, cursor);
  const set = (node, values) => Object.entries(values).forEach((entry) => node.setAttribute(...entry));
  set(chart, { class: "history", viewBox: "0 -0.1 1 1.2", preserveAspectRatio: "none" });
  page.outputs.append(row(name, value), second, ...(setup.times ? [chart] : []));
  return (values, others, time) => {
    value.value = format(values[time]);
    second.hidden = !others;
    solved.value = others ? format(others[time]) : "";
    if (!setup.times) return;
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const across = setup.times.map((t) => (t - setup.times[0]) / (setup.times.at(-1) - setup.times[0]));
    set(course, { points: across.map((x, i) => `${x},${(high - values[i]) / (high - low || 1)}`).join(" ") });
    set(cursor, { x1: across[time], x2: across[time], y1: -1, y2: 2 });
  };
}

// The scale of the priors, so that a change shows; widened where this sample needs it.
function scale(frame, field) {
  const [low, high] = frame.range;
  if (frame.view === "difference") return [-1, 1].map((sign) => sign * (Math.max(-low, high) || 1));
  const usual = page.fit.checked ? frame.range : setup.ranges[field];
  const range = [Math.min(low, usual[0]), Math.max(high, usual[1])];
  return range[0] < range[1] ? range : [low - 1, high + 1];
}

const redraw = coalesced(async () => {
  const [field, time] = [page.field.value, setup.times ? Number(page.time.value) : 0];
  try {
    const scene = Number(page.cut.checked);
    const frame = await post("frame", { inputs: inputs(), field, time, scene, view: page.view.value });
    if (scene !== onShow) [onShow, paint] = [scene, painter(page.picture, setup.scenes[scene])];
    const values = unpack(frame.values, frame.double ? Float64Array : Float32Array);
    await paint(values, frame.points && unpack(frame.points), scale(frame, field), frame.view === "difference");
    showOutputs.forEach((show, i) => show(unpack(frame.outputs[i]), frame.solved && unpack(frame.solved[i]), time));
    if (setup.times) page.now.value = format(setup.times[time]);
    say(frame.doubt);
    page.picture.dispatchEvent(new CustomEvent("drawn", { detail: { values, view: frame.view } }));
  } catch (error) {
    failed(error);
  }
});

const updateBound = coalesced(async () => {
  const asked = revision;
  const answer = await post("bound", { inputs: inputs() }).catch(failed);
  if (asked !== revision) return;
  page.bound.value = percent(answer?.bound ?? null);
  page.bound.classList.remove("stale");
});

function changed() {
  revision++;
  Object.assign(page.view, { value: "model", disabled: true });
  page.errors.replaceChildren();
  page.bound.value = "…";
  page.bound.classList.add("stale");
  clearTimeout(resting);
  resting = setTimeout(updateBound, REST_MILLISECONDS);
  redraw();
}

page.solve.onclick = async () => {
  const [asked, label] = [revision, page.solve.textContent];
  Object.assign(page.solve, { disabled: true, textContent: "Solving…" });
  const answer = await post("solve", { inputs: inputs() }).catch(failed);
  Object.assign(page.solve, { disabled: false, textContent: label });
  if (!answer) return;
  if (asked !== revision) return say("The inputs changed while the solver ran. Run it again.");
  const errors = Object.entries(answer.errors);
  page.errors.replaceChildren(...errors.map(([name, error]) => row(`Measured in ${name}`, element("output", {}, percent(error)))));
  Object.assign(page.view, { value: "difference", disabled: false });
  redraw();
};

page.save.onclick = () =>
  post("save", { inputs: inputs() }).then((file) => {
    element("a", { href: URL.createObjectURL(file), download: "inputs.npz" }).click();
  }, failed);

document.title = page.title.textContent = setup.title;
page.equations.title = page.equations.textContent = setup.equations.join(";  ");
page.field.append(...Object.keys(setup.ranges).map((name) => new Option(name, name)));
if (setup.hint) page.outputs.append(element("p", { className: "hint" }, `There are none. ${setup.hint}`));
if (setup.times) {
  page.clock.hidden = false;
  page.time.max = setup.times.length - 1;
  page.time.value = page.time.max;
}
page.cut.parentNode.hidden = setup.scenes.length < 2;
page.save.hidden = !setup.controls.length;
for (const control of setup.controls) addControl(page.controls, control, changed, failed);
for (const node of [page.field, page.view, page.fit, page.cut, page.time]) node.oninput = redraw;
changed();
