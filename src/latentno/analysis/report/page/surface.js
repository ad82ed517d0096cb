// Draws values on the triangles of a mesh: its cells in 2-D, its outer surface in 3-D.

function decoded(text, Type) {
  return new Type(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

// [across, up, towards the viewer] of each vertex, turned about z and then tilted, in degrees.
function projected(points, dimension, turn, tilt) {
  const [a, b] = [turn, tilt].map((degrees) => (degrees * Math.PI) / 180);
  return Array.from({ length: points.length / dimension }, (_, vertex) => {
    const [x, y, z] = points.subarray(dimension * vertex, dimension * (vertex + 1));
    if (dimension === 2) return [x, y, 0];
    const away = y * Math.cos(a) - x * Math.sin(a);
    const across = x * Math.cos(a) + y * Math.sin(a);
    return [across, z * Math.cos(b) + away * Math.sin(b), z * Math.sin(b) - away * Math.cos(b)];
  });
}

// The same in the pixels of a picture that just holds them, with one scale for all axes.
function fitted(places, width, height) {
  const [[left, right], [bottom, top]] = [0, 1].map((axis) => extent(places.map((p) => p[axis])));
  const scale = 0.98 * Math.min(width / (right - left), height / (top - bottom));
  return places.map(([across, up, depth]) => [
    width / 2 + scale * (across - (left + right) / 2),
    height / 2 - scale * (up - (bottom + top) / 2),
    scale * depth,
  ]);
}

// Each pixel gets the colour of the nearest triangle, by its barycentric coordinates there.
function rasterised(pixels, triangles, shares, palette, width, height) {
  const image = new ImageData(width, height);
  const nearest = new Float32Array(width * height).fill(-Infinity);
  for (let first = 0; first < triangles.length; first += 3) {
    const [i, j, k] = triangles.subarray(first, first + 3);
    const [x, y, z] = pixels[i];
    const [[ux, uy, uz], [vx, vy, vz]] = [j, k].map((n) => pixels[n].map((v, a) => v - pixels[i][a]));
    const area = ux * vy - uy * vx;
    if (!area) continue;
    const light = 0.55 + (0.45 * Math.abs(area)) / Math.hypot(uy * vz - uz * vy, uz * vx - ux * vz, area);
    for (let row = Math.ceil(y + Math.min(0, uy, vy)); row <= y + Math.max(0, uy, vy); row++) {
      for (let column = Math.ceil(x + Math.min(0, ux, vx)); column <= x + Math.max(0, ux, vx); column++) {
        const p = ((column - x) * vy - (row - y) * vx) / area;
        const q = ((row - y) * ux - (column - x) * uy) / area;
        const [pixel, depth] = [row * width + column, z + p * uz + q * vz];
        if (Math.min(p, q, 1 - p - q) < -1e-6 || !(depth >= nearest[pixel])) continue;
        nearest[pixel] = depth;
        const colour = colourOf(palette, (1 - p - q) * shares[i] + p * shares[j] + q * shares[k]);
        for (let c = 0; c < 3; c++) image.data[4 * pixel + c] = light * colour[c];
        image.data[4 * pixel + 3] = 255;
      }
    }
  }
  return image;
}

// `places` are projected vertices, and `value` gives the value at the vertex with a number.
function drawSurface(canvas, title, places, triangles, value, limits, palette) {
  const plot = frame(canvas, title, undefined, undefined, 72);
  const [width, height] = [plot.width, plot.height].map((size) => Math.round(2 * size));
  const shares = places.map((_, vertex) => (value(vertex) - limits[0]) / (limits[1] - limits[0]));
  const image = rasterised(fitted(places, width, height), triangles, shares, palette, width, height);
  place(plot.pen, image, [plot.left, plot.top, plot.width, plot.height]);
  drawColourBar(plot, limits, palette);
}
