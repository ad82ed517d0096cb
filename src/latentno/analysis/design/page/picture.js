// Draws a field on its scene. `painter` gives the function (values, points, range, isDifference).

import { ACCENT, REST_MILLISECONDS, rows, unpack } from "./common.js";

const CONFIG = { responsive: true, displayModeBar: false, scrollZoom: true };
const MARGIN = { l: 60, r: 10, t: 10, b: 40 };
const COLOURBAR = { thickness: 14, len: 0.8, outlinewidth: 0, exponentformat: "e" };
const DIVERGING = [[0, "#2166ac"], [0.5, "#f0f0f0"], [1, "#b2182b"]];
// While the hand moves, the colour scale may lag by this share of its length.
const LAG = 0.1;

let resting;

export function painter(target, scene) {
  const names = Object.keys(scene.bounds);
  const nominal = unpack(scene.points);
  const figure = { line, image, surface }[scene.kind](scene, names, target);
  const refill = scene.kind === "surface" ? refiller(target, scene) : () => false;
  let shown;
  return (values, moved, range, isDifference) => {
    const points = rows(moved ?? nominal, names.length);
    function paint() {
      const colours = { colorscale: isDifference ? DIVERGING : "Viridis", colorbar: COLOURBAR };
      const [trace, layout] = figure(values, points, range, colours);
      shown = { range, isDifference };
      return Plotly.react(target, [trace], { uirevision: "kept", ...layout }, CONFIG);
    }
    clearTimeout(resting);
    const isNear = (end, i) => Math.abs(end - shown.range[i]) <= LAG * (range[1] - range[0]);
    const keepsScale = shown?.isDifference === isDifference && range.every(isNear);
    if (!(keepsScale && refill(values, moved && points, shown.range))) return paint();
    resting = setTimeout(paint, REST_MILLISECONDS);
  };
}

// Plotly builds a surface anew for each change, which is too slow to follow a slider. So new
// colours and corners go straight into its WebGL buffers, and it catches up when the hand rests.
// Those buffers are not public: without them the function returns false, and Plotly does it all.
function refiller(target, scene) {
  const corners = rows(unpack(scene.cells, Uint32Array), 3);
  const vertices = new Uint32Array(3 * corners[0].length).map((_, n) => corners[2 - (n % 3)][Math.floor(n / 3)]);
  return (values, points, [low, high]) => {
    const view = target._fullLayout?.scene?._scene;
    const mesh = Object.values(view?.traces ?? {})[0]?.mesh;
    const fits = (buffer, width) => buffer?.length === 4 * width * vertices.length;
    if (!(fits(mesh?.triangleUVs, 2) && fits(mesh.trianglePositions, 3) && view.dataScale)) return false;
    const shares = new Float32Array(2 * vertices.length);
    vertices.forEach((vertex, n) => (shares[2 * n] = (values[vertex] - low) / (high - low)));
    mesh.triangleUVs.update(shares);
    if (points) {
      const places = new Float32Array(3 * vertices.length);
      points.forEach((along, axis) => {
        vertices.forEach((vertex, n) => (places[3 * n + axis] = along[vertex] * view.dataScale[axis]));
      });
      mesh.trianglePositions.update(places);
    }
    mesh.dirty = true;
    return true;
  };
}

function line(scene) {
  const [starts, ends] = rows(unpack(scene.cells, Uint32Array), 2);
  const joined = new Set(starts.map((start, i) => Math.min(start, ends[i])));
  // Parts of a shape that do not touch have a gap between them.
  const broken = (values) => [...values].flatMap((v, i) => (joined.size && !joined.has(i) ? [v, null] : v));
  return (values, [x], [low, high]) => [
    { x: broken(x), y: broken(values), mode: "lines", line: { color: ACCENT, width: 2.5 } },
    {
      margin: MARGIN,
      xaxis: { title: { text: "x" }, range: [...scene.bounds.x] },
      yaxis: { range: [low - 0.03 * (high - low), high + 0.03 * (high - low)], exponentformat: "e" },
    },
  ];
}

function image(scene) {
  const [across, up] = scene.shape;
  const [width, height] = Object.values(scene.bounds).map(([low, high]) => high - low);
  const toScale = Math.max(width / height, height / width) < 12 ? { scaleanchor: "x" } : {};
  const axis = (text) => ({ title: { text }, range: [...scene.bounds[text]], constrain: "domain", showgrid: false, zeroline: false });
  return (values, [x, y], [zmin, zmax], colours) => [
    {
      type: "heatmap",
      x: x.filter((_, i) => i % up === 0),
      y: y.slice(0, up),
      z: rows(values, across).map((column) => [...column]),
      transpose: true,
      zsmooth: "best",
      zmin,
      zmax,
      ...colours,
    },
    { margin: MARGIN, xaxis: axis("x"), yaxis: { ...axis("y"), ...toScale } },
  ];
}

function surface(scene, names, target) {
  const [i, j, k] = rows(unpack(scene.cells, Uint32Array), 3);
  const isFlat = names.length === 2;
  const bounds = { z: [-1, 1], ...scene.bounds };
  const sizes = names.map((name) => bounds[name][1] - bounds[name][0]);
  // Seen straight on, the view is 2 units high. The colour bar takes some of its width.
  const wide = Math.max(target.clientWidth - 100, 100) / target.clientHeight;
  const zoom = isFlat ? 1.9 * Math.min(wide / sizes[0], 1 / sizes[1]) : 1.55 / Math.hypot(...sizes);
  const layout = { aspectmode: "manual", aspectratio: {}, dragmode: isFlat ? "pan" : "turntable" };
  for (const name of "xyz") {
    const [low, high] = bounds[name];
    layout.aspectratio[name] = names.includes(name) ? zoom * (high - low) : 0.01;
    layout[`${name}axis`] = { range: [low, high], visible: !isFlat, nticks: 4, showspikes: false };
  }
  layout.camera = isFlat
    ? { eye: { x: 0, y: 0, z: 2 }, up: { x: 0, y: 1, z: 0 }, projection: { type: "orthographic" } }
    : { eye: { x: 1.2, y: -1.6, z: 1.1 } };
  const lighting = isFlat ? { ambient: 1, diffuse: 0, specular: 0 } : { ambient: 0.7, diffuse: 0.5, specular: 0 };
  Object.assign(lighting, { facenormalsepsilon: 0, vertexnormalsepsilon: 0 });
  return (intensity, [x, y, z], [cmin, cmax], colours) => [
    {
      type: "mesh3d",
      ...{ x, y, z: z ?? new Float32Array(x.length), i, j, k, intensity, cmin, cmax, lighting },
      flatshading: true,
      hovertemplate: "%{intensity:.5g}<extra></extra>",
      ...colours,
    },
    { margin: { l: 0, r: 0, t: 0, b: 0 }, scene: structuredClone(layout) },
  ];
}
