// Requests, numbers and elements. Text from the problem only ever becomes a text node.

export const ACCENT = "#1f66ad";
// Whatever costs more than a frame waits until the hand has rested this long.
export const REST_MILLISECONDS = 300;

export async function post(action, request = {}) {
  const response = await fetch(action, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(request),
  }).catch(() => {
    throw new Error("The server does not answer. Is latentno explore still running?");
  });
  if (!response.ok) throw new Error((await response.json()).error);
  return action === "save" ? response.blob() : response.json();
}

export function unpack(text, Type = Float64Array) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Type(bytes.buffer);
}

export function rows(values, count) {
  const size = values.length / count;
  return Array.from({ length: count }, (_, i) => values.subarray(i * size, (i + 1) * size));
}

export function format(value, digits = 5) {
  const size = Math.abs(value);
  if (size && (size < 1e-3 || size >= 1e6)) return value.toExponential(digits - 2);
  return String(Number(value.toPrecision(digits)));
}

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function row(label, ...values) {
  return element("div", { className: "row" }, element("span", {}, label), ...values);
}

// A function that runs `work`, and if called meanwhile runs it once more afterwards.
export function coalesced(work) {
  let running = false;
  let again = false;
  return async () => {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await work();
      }
    } finally {
      running = false;
    }
  };
}
