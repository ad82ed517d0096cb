"use strict";

const { axes, cases, colours, mesh } = JSON.parse(document.getElementById("data").textContent);
const controls = document.getElementById("controls").elements;
const canvases = document.querySelectorAll("canvas");
const names = Object.keys(axes);
const ends = (values) => [values[0], values.at(-1)];
const extent = (values) => [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));

// A function from {t: index, x: index, ...} to a value, and the limits: at one time, if given.
function unpack(packed, time) {
  packed.bytes ??= atob(packed.levels);
  const { low, high, bytes } = packed;
  const value = (index) =>
    low + ((high - low) * (bytes.charCodeAt(2 * index) + 256 * bytes.charCodeAt(2 * index + 1))) / 65535;
  const at = (where) => value(names.reduce((sum, name) => sum * axes[name].length + where[name], 0));
  if (time === undefined) return { at, low, high };
  const length = bytes.length / 2 / axes.t.length;
  const values = Array.from({ length }, (_, index) => value(time * length + index));
  const margin = (high - low) / 1000; // so that the rounding to two bytes never shows
  const [least, most] = extent(values);
  return { at, low: least - margin, high: most + margin };
}

// The value, with as many digits as tell it from one that is `step` away.
function label(value, step) {
  if (Math.abs(value) < 1e-6 * step) return "0";
  const digits = Math.floor(Math.log10(Math.abs(value))) - Math.floor(Math.log10(step)) + 1;
  const rounded = Number(value.toPrecision(Math.min(Math.max(digits, 1), 15)));
  const isPlain = Math.abs(rounded) >= 1e-3 && Math.abs(rounded) < 1e6;
  return isPlain ? String(rounded) : rounded.toExponential();
}

function ticks([low, high]) {
  const rough = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.99 * rough);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, i) => [(first + i) * step, label((first + i) * step, step)]);
}

function widened(low, high, share = 0) {
  const margin = share * (high - low) + 1e-9 * Math.abs(high) || (high > low ? 0 : 1);
  return [low - margin, high + margin];
}

// Clears a canvas, and draws the title and any axes. `room` is kept free on the right.
function frame(canvas, title, [across, acrossLimits] = [], [up, upLimits] = [], room) {
  const { clientWidth, clientHeight } = canvas;
  canvas.width = clientWidth * devicePixelRatio;
  canvas.height = clientHeight * devicePixelRatio;
  canvas.setAttribute("aria-label", title);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const left = across ? (up ? 46 : 58) : 4;
  const [top, width, height] = [28, clientWidth - left - room, clientHeight - (across ? 68 : 38)];
  const share = (value, [low, high]) => (value - low) / (high - low);
  const x = (value) => left + width * share(value, acrossLimits);
  const y = (value, limits = upLimits) => top + height * (1 - share(value, limits));
  const write = (text, atX, atY, textAlign, font = "11px", fillStyle = "#5b6676") => {
    Object.assign(pen, { textAlign, fillStyle, textBaseline: "middle" });
    pen.font = `${font} system-ui, sans-serif`;
    pen.fillText(text, atX, atY);
  };
  write(title, left + width / 2, 12, "center", "600 13px", "#1c2430");
  const plot = { pen, x, y, write, left, top, width, height };
  if (!across) return plot;
  write(across, left + width / 2, top + height + 30, "center", "italic 13px");
  write(up, 6, top + height / 2, "center", "italic 13px");
  for (const [value, text] of ticks(acrossLimits)) write(text, x(value), top + height + 12, "center");
  for (const [value, text] of ticks(upLimits)) write(text, left - 6, y(value), "right");
  pen.strokeStyle = "#c5ccd6";
  pen.strokeRect(left, top, width, height);
  return plot;
}

function stroke({ pen, x, y }, points, strokeStyle, dashes = []) {
  Object.assign(pen, { strokeStyle, lineWidth: 2, lineJoin: "round" });
  pen.setLineDash(dashes);
  pen.beginPath();
  for (const [across, up] of points) pen.lineTo(x(across), y(up));
  pen.stroke();
}

function drawCurves(canvas, title, limits, where, curves) {
  const plot = frame(canvas, title, ["x", ends(axes.x)], ["", limits], 14);
  for (const [at, colour, dashes] of curves) {
    stroke(plot, axes.x.map((value, x) => [value, at({ ...where, x })]), colour, dashes);
  }
}

// For each of `count` even steps along an axis, the index of the nearest point.
function nearest(points, count) {
  const [first, last] = ends(points);
  let index = 0;
  return Array.from({ length: count }, (_, i) => {
    const value = first + ((last - first) * (i + 0.5)) / count;
    while (value > (points[index] + points[index + 1]) / 2) index++;
    return index;
  });
}

// Fills a rectangle with the colours of `share(column, row)`, whose rows count upwards.
function paint(pen, palette, columns, rows, share, rectangle) {
  const image = new ImageData(columns, rows).data.fill(255);
  for (let row = 0; row < rows; row++) {
    for (let column = 0; column < columns; column++) {
      image.set(colourOf(palette, share(column, row)), 4 * ((rows - 1 - row) * columns + column));
    }
  }
  place(pen, new ImageData(image, columns), rectangle);
}

function colourOf(palette, share) {
  return palette[Math.round(Math.min(Math.max(share, 0), 1) * (palette.length - 1))];
}

function place(pen, image, rectangle) {
  const { width, height } = image;
  const buffer = Object.assign(document.createElement("canvas"), { width, height });
  buffer.getContext("2d").putImageData(image, 0, 0);
  pen.drawImage(buffer, ...rectangle);
}

function drawColourBar({ pen, y, write, left, top, width, height }, limits, palette) {
  paint(pen, palette, 1, 255, (_, j) => j / 254, [left + width + 8, top, 10, height]);
  for (const [value, text] of ticks(limits)) write(text, left + width + 22, y(value, limits), "left");
}

function drawMap(canvas, title, [across, up], where, at, limits, palette) {
  const plot = frame(canvas, title, [across, ends(axes[across])], [up, ends(axes[up])], 72);
  const { pen, left, top, width, height } = plot;
  const [low, high] = limits;
  const shares = axes[across].map((_, i) =>
    axes[up].map((_, j) => (at({ ...where, [across]: i, [up]: j }) - low) / (high - low)),
  );
  const [columns, rows] = [nearest(axes[across], 240), nearest(axes[up], 240)];
  paint(pen, palette, 240, 240, (i, j) => shares[columns[i]][rows[j]], [left, top, width, height]);
  drawColourBar(plot, limits, palette);
  return plot;
}

function position(axis, index) {
  const [first, last] = ends(axes[axis]);
  return `${axis} = ${label(axes[axis][index], (last - first) / 1000)}`;
}

function draw() {
  const unknown = controls.unknown?.value;
  if (!unknown) return;
  const shown = cases[controls.case.value][unknown];
  const where = { t: controls.time.valueAsNumber };
  const scaledAt = controls.fixed.checked ? undefined : where.t;
  const [solver, error] = [unpack(shown.solver, scaledAt), unpack(shown.error, scaledAt)];
  const surrogate = (where) => solver.at(where) + error.at(where);
  const largest = Math.max(-error.low, error.high);
  const limits = widened(solver.low, solver.high);
  if (axes.t.length > 1) controls.now.value = position("t", where.t);
  document.getElementById("summary").textContent = shown.summary;

  const points = mesh && decoded(mesh.points[controls.case.value], Float32Array);
  if (axes.vertex) {
    const places = projected(points, mesh.dimension, controls.turn?.value, controls.tilt?.value);
    const [width, height] = [0, 1].map((axis) => extent(places.map((p) => p[axis]))).map(([a, b]) => b - a);
    canvases[0].parentNode.classList.toggle("wide", mesh.dimension === 2 && width > 2.5 * height);
    const triangles = decoded(mesh.triangles, Uint32Array);
    [
      [`${unknown}: surrogate`, surrogate, limits, colours.field],
      [`${unknown}: solver`, solver.at, limits, colours.field],
      ["surrogate − solver", error.at, widened(-largest, largest), colours.error],
    ].forEach(([title, at, ...scale], index) => {
      const value = (vertex) => at({ ...where, vertex });
      drawSurface(canvases[index], title, places, triangles, value, ...scale);
    });
    return;
  }
  if (!axes.y) {
    if (points) axes.x = Array.from(points);
    const reach = widened(solver.low + Math.min(error.low, 0), solver.high + Math.max(error.high, 0), 0.05);
    drawCurves(canvases[0], `${unknown}: solver, and surrogate (dashed)`, reach, where, [
      [solver.at, "#1f66ad"],
      [surrogate, "#f08c1a", [6, 6]],
    ]);
    drawCurves(canvases[1], "surrogate − solver", widened(-largest, largest, 0.05), where, [
      [error.at, "#c0302b"],
    ]);
    if (axes.t.length === 1) return;
    const overall = widened(shown.solver.low, shown.solver.high);
    const plot = drawMap(canvases[2], "surrogate, all times", "tx", {}, surrogate, overall, colours.field);
    stroke(plot, ends(axes.x).map((x) => [axes.t[where.t], x]), "#f08c1a");
    return;
  }
  const normal = controls.normal?.value ?? "z";
  if (axes.z) {
    controls.layer.max = axes[normal].length - 1;
    where[normal] = controls.layer.valueAsNumber;
    controls.depth.value = position(normal, where[normal]);
  }
  const plane = "xyz".replace(normal, "");
  drawMap(canvases[0], `${unknown}: surrogate`, plane, where, surrogate, limits, colours.field);
  drawMap(canvases[1], `${unknown}: solver`, plane, where, solver.at, limits, colours.field);
  drawMap(canvases[2], "surrogate − solver", plane, where, error.at, widened(-largest, largest), colours.error);
}

addEventListener("input", draw);
addEventListener("resize", draw);
// By then a reloaded page has got its controls' old values back.
addEventListener("pageshow", draw);
