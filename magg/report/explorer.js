// The report's map. Bokeh draws, pans and zooms; explorer.py packs the data.
// Names and units are the user's, so they reach the page only as textContent.

const data = JSON.parse(document.getElementById("map-data").textContent);
const [box, views, times, legend, readout] = ["map", "views", "bands", "legend", "readout"].map(
  (id) => document.getElementById(id),
);
const ARRAYS = { f4: Float32Array, f8: Float64Array, u4: Uint32Array };
const NO_VALUE = "#cccccc";
const REACH = 12; // pixels of the screen, within which the pointer finds a dot

// Unpacking

async function inflated(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpacked({ kind, data }) {
  const planes = await inflated(data);
  const width = ARRAYS[kind].BYTES_PER_ELEMENT;
  const count = planes.length / width;
  const bytes = new Uint8Array(planes.length);
  for (let b = 0; b < width; b++) {
    for (let i = 0; i < count; i++) bytes[i * width + b] = planes[b * count + i];
  }
  return new ARRAYS[kind](bytes.buffer);
}

async function shapesOf(packed) {
  const names = JSON.parse(new TextDecoder().decode(await inflated(packed.names)));
  const keys = ["rings", "vertices", "x", "y"];
  const [rings, vertices, x, y] = await Promise.all(keys.map((key) => unpacked(packed[key])));
  let [ring, start] = [0, 0];
  return names.map((name, index) => {
    const shape = { name, index, xs: [], ys: [] };
    const first = start;
    for (let r = 0; r < rings[index]; r++) {
      const end = start + vertices[ring++];
      shape.xs.push(x.subarray(start, end));
      shape.ys.push(y.subarray(start, end));
      start = end;
    }
    shape.isDot = start - first === 1;
    shape.bounds = [span(x.subarray(first, start)), span(y.subarray(first, start))];
    return shape;
  });
}

function span(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) [low, high] = [Math.min(low, value), Math.max(high, value)];
  return [low, high];
}

async function open(band) {
  for (const layer of band.layers.filter((one) => !one.arrays)) {
    const pairs = Object.entries(layer.values).map(async ([k, one]) => [k, await unpacked(one)]);
    const outlines = data.outlines[layer.outlines];
    if (outlines) layer.shapes = await (outlines.shapes ??= shapesOf(outlines));
    layer.arrays = Object.fromEntries(await Promise.all(pairs));
  }
}

// Colours

function painter({ values, colours }) {
  const rgb = colours.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  return (value) => {
    let k = 0;
    while (k < values.length - 2 && value > values[k + 1]) k++;
    const t = Math.min(Math.max((value - values[k]) / (values[k + 1] - values[k]), 0), 1);
    return rgb[k].map((low, channel) => Math.round(low + t * (rgb[k + 1][channel] - low)));
  };
}

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function showLegend({ ramp, units, isSd }) {
  const bar = element("div", "", "bar");
  bar.style.background = `linear-gradient(to right, ${ramp.colours.join(",")})`;
  for (const [place, text] of ramp.ticks) {
    bar.appendChild(element("span", text)).style.left = `${100 * place}%`;
  }
  legend.replaceChildren(element("div", isSd ? `standard deviation, ${units}` : units), bar);
}

// Drawing

function framed(layers) {
  const bounds = layers.flatMap((layer) => layer.shapes ?? []).map((shape) => shape.bounds);
  let [across, up] = [0, 1].map((axis) => span(bounds.flatMap((both) => both[axis])));
  if (data.size[0]) {
    const within = ([low, high], most) => [Math.max(low, 0), Math.min(high, most)];
    [across, up] = [within(across, data.size[0]), within(up, data.size[1])];
  }
  const [width, height] = [across, up].map(([low, high]) => high - low || 1);
  const tall = Math.min((box.clientWidth * height) / width, 0.72 * innerHeight);
  box.style.height = `${Math.max(tall, 260)}px`;
  const unit = 1.04 * Math.max(width / box.clientWidth, height / box.clientHeight);
  const range = ([low, high], pixels) => {
    const [middle, half] = [(low + high) / 2, (unit * pixels) / 2];
    return new Bokeh.Range1d({ start: middle - half, end: middle + half });
  };
  return { x_range: range(across, box.clientWidth), y_range: range(up, box.clientHeight) };
}

Bokeh.logger.set_level("warn");
// Else a drag that starts after a short rest is taken for a long press, and moves nothing.
Bokeh.require("core/ui_gestures").UIGestures.press_threshold = 3_600_000; // ms
await open(data.bands[0]);
const wheel = new Bokeh.WheelZoomTool({ zoom_on_axis: false });
const plot = Bokeh.Plotting.figure({
  ...framed(data.bands[0].layers),
  tools: ["pan", wheel],
  sizing_mode: "stretch_both",
  toolbar_location: null,
  x_axis_location: null,
  y_axis_location: null,
  min_border: 0,
  outline_line_color: null,
  background_fill_color: "#f4f6f8",
  lod_threshold: 5000, // more shapes than this are thinned while the map moves
});
plot.toolbar.active_scroll = wheel;
plot.center = []; // no grid lines

const field = (name) => ({ field: name });
const source = (...names) =>
  new Bokeh.ColumnDataSource({ data: Object.fromEntries(names.map((name) => [name, []])) });
const sources = {
  cells: source("image"),
  polygons: source("xs", "ys", "colour"),
  borders: source("xs", "ys"),
  dots: source("x", "y", "colour", "size"),
};
const [dw, dh] = data.size;
plot.image_rgba({ image: field("image"), x: 0, y: 0, dw, dh, source: sources.cells });
const outline = { xs: field("xs"), ys: field("ys"), line_color: "white" };
const fill = { fill_color: field("colour"), line_width: 0.3, line_alpha: 0.5 };
plot.multi_polygons({ ...outline, ...fill, source: sources.polygons });
plot.multi_line({ ...outline, line_width: 0.8, line_alpha: 0.6, source: sources.borders });
const dot = { x: field("x"), y: field("y"), size: field("size"), line_color: null };
plot.scatter({ ...dot, fill_color: field("colour"), source: sources.dots });

function draw(band, view) {
  const layer = band.layers[view.layer];
  const [values, paint] = [layer.arrays[view.key], painter(view.ramp)];
  const colour = ({ index }) => (isNaN(values[index]) ? NO_VALUE : `rgb(${paint(values[index])})`);
  const polygons = (layer.shapes ?? []).filter((shape) => !shape.isDot);
  const dots = (layer.shapes ?? []).filter((shape) => shape.isDot);
  const regions = band.layers.at(-1).shapes;
  const borders = regions.length > 3000 ? [] : regions.filter((shape) => !shape.isDot);
  const image = [];
  if (layer.shape) {
    const bytes = new Uint8Array(4 * values.length);
    values.forEach((value, at) => isNaN(value) || bytes.set([...paint(value), 255], 4 * at));
    const { Uint32NDArray } = Bokeh.require("core/util/ndarray");
    image.push(new Uint32NDArray(bytes.buffer, layer.shape));
  }
  sources.cells.data = { image };
  sources.polygons.data = {
    xs: polygons.map((shape) => [shape.xs]),
    ys: polygons.map((shape) => [shape.ys]),
    colour: polygons.map(colour),
  };
  sources.borders.data = { xs: borders.flatMap((s) => s.xs), ys: borders.flatMap((s) => s.ys) };
  const size = Math.min(Math.max(box.clientHeight / 2 / Math.sqrt(layer.shapes?.length), 3), 9);
  sources.dots.data = {
    x: dots.map((shape) => shape.xs[0][0]),
    y: dots.map((shape) => shape.ys[0][0]),
    colour: dots.map(colour),
    size: dots.map(() => size),
  };
  showLegend(view);
}

// What lies under the pointer

function holds({ xs, ys, bounds: [across, up] }, x, y) {
  if (x < across[0] || x > across[1] || y < up[0] || y > up[1]) return false;
  let inside = false;
  xs.forEach((X, ring) => {
    const Y = ys[ring];
    for (let i = 1; i < X.length; i++) {
      const along = (y - Y[i]) / (Y[i - 1] - Y[i]);
      if (Y[i] > y !== Y[i - 1] > y && x < X[i] + along * (X[i - 1] - X[i])) inside = !inside;
    }
  });
  return inside;
}

function shapeAt(shapes, x, y, isShown) {
  let found = shapes.findLast((shape) => holds(shape, x, y)); // the smallest
  let reach = (REACH * (plot.x_range.end - plot.x_range.start)) / box.clientWidth;
  for (const shape of isShown ? shapes : []) {
    const away = shape.isDot ? Math.hypot(shape.xs[0][0] - x, shape.ys[0][0] - y) : Infinity;
    if (away <= reach) [found, reach] = [shape, away];
  }
  return found;
}

// Four figures, or as many as it takes to tell the limits from the value.
function shown(value, sd = NaN) {
  const figures = Math.ceil(Math.log10(Math.abs(value) / sd)) + 2;
  const whole = Math.floor(Math.log10(Math.abs(value))) + 1;
  const digits = Math.max(4, whole, isFinite(figures) ? Math.min(figures, 7) : 0);
  return value.toLocaleString("en", { maximumSignificantDigits: Math.min(digits, 15) });
}

function estimate({ arrays, units }, at, name, interval = "95% interval") {
  const [mean, lower, upper] = ["mean", "lower", "upper"].map((k) => arrays[k][at]);
  const sd = arrays.sd[at];
  if (isNaN(mean)) return ["No estimate"];
  return [
    `${name}: ${shown(mean, sd)} ${units}`,
    `${interval}: ${shown(lower, sd)} to ${shown(upper, sd)}; sd ${shown(sd)}`,
  ];
}

function ofCell(layer, x, y) {
  const { shape: [height, width], arrays, merged } = layer;
  const [column, row] = [Math.floor((x / dw) * width), Math.floor((y / dh) * height)];
  const at = row * width + column;
  if (column < 0 || column >= width || row < 0 || row >= height || isNaN(arrays.mean[at])) return;
  const [u, v] = [((column + 0.5) * dw) / width, ((row + 0.5) * dh) / height];
  const place = [0, 1].map((axis) => {
    const [a, b, c] = data.toCrs.slice(3 * axis);
    return `${data.axes[axis]} ${+(a * u + b * v + c).toPrecision(9)}`;
  });
  const title = merged > 1 ? `About ${Math.round(merged)} cells around` : "Cell at";
  const words = merged > 1 ? ["Average estimate", "Average 95% limits"] : ["Estimate"];
  const lines = [`${title} ${place.join(", ")}`, ...estimate(layer, at, ...words)];
  if (arrays.rate?.[at] >= 0) lines.push(`${layer.rateName}: ${shown(arrays.rate[at])} ${layer.rateUnits}`);
  if (arrays.truth) lines.push(`Simulated truth: ${shown(arrays.truth[at])}`);
  return lines;
}

function ofShape(layer, x, y, isShown) {
  const shape = shapeAt(layer.shapes, x, y, isShown);
  if (!shape) return;
  const { noun, units, arrays: { observed, coverage, least, most } } = layer;
  const [at, title] = [shape.index, `${noun[0].toUpperCase()}${noun.slice(1)} ${shape.name}`];
  if (!observed) {
    const part = coverage?.[at] < 0.995 ? `, the ${shown(100 * coverage[at])}% in the regions` : "";
    return [title + part, ...estimate(layer, at, "Estimate"), ...ratesAndChances(layer, at)];
  }
  if (least?.[at] >= 0) {
    const end = isFinite(most[at]) ? `to ${shown(most[at])}` : "or more";
    return [title, `Suppressed: ${shown(least[at])} ${end}`, ...estimate(layer, at, "Estimate")];
  }
  const seen = `Observed: ${shown(observed[at], 1e-9)} ${units}`;
  return [title, isNaN(observed[at]) ? "Not observed" : seen, ...estimate(layer, at, "Model alone")];
}

function ratesAndChances({ arrays, rateName, rateUnits, chances }, at) {
  const [rate, lower, upper] = ["rate", "rate_lower", "rate_upper"].map((key) => arrays[key]?.[at]);
  const lines = isNaN(rate) ? [] : [`${rateName}: ${shown(rate)} (${shown(lower)} to ${shown(upper)}) ${rateUnits}`];
  const known = Object.entries(chances).filter(([key]) => !isNaN(arrays[key][at]));
  return [...lines, ...known.map(([key, what]) => `${Math.round(100 * arrays[key][at])}% ${what}`)];
}

function point(event) {
  const frame = box.getBoundingClientRect();
  const [left, top] = [event.clientX - frame.left, event.clientY - frame.top];
  const along = ({ start, end }, share) => start + share * (end - start);
  const [x, y] = [along(plot.x_range, left / frame.width), along(plot.y_range, 1 - top / frame.height)];
  const found = state.band.layers.map((layer, index) =>
    layer.shape ? ofCell(layer, x, y) : ofShape(layer, x, y, index === state.view.layer),
  );
  readout.replaceChildren();
  for (const [title, ...lines] of found.filter(Boolean)) {
    readout.append(element("b", title), ...lines.map((line) => element("div", line)));
  }
  readout.hidden = !readout.firstChild;
  // On a narrow screen the style sheet puts it under the map, clear of the finger.
  const beside = (at, size, room) => Math.max(at + 16 + size > room ? at - 16 - size : at + 16, 0);
  readout.style.left = `${beside(left, readout.offsetWidth, frame.width)}px`;
  readout.style.top = `${beside(top, readout.offsetHeight, frame.height)}px`;
}

// Controls

const state = {};

async function choose(band, name) {
  await open(band);
  const view = band.views.find((one) => one.name === name) ?? band.views[0];
  if (state.band !== band) {
    views.replaceChildren(...band.views.map((one) => element("button", one.name)));
  }
  for (const button of views.children) button.ariaPressed = button.textContent === view.name;
  Object.assign(state, { band, view });
  draw(band, view);
  readout.hidden = true;
}

function zoom(factor) {
  for (const range of [plot.x_range, plot.y_range]) {
    const [middle, half] = [(range.start + range.end) / 2, (range.end - range.start) / 2 / factor];
    range.setv({ start: middle - half, end: middle + half });
  }
}

function reset() {
  for (const [name, { start, end }] of Object.entries(framed(state.band.layers))) {
    plot[name].setv({ start, end });
  }
}

await choose(data.bands[0], "Estimate");
await Bokeh.Plotting.show(plot, box);
times.replaceChildren(...data.bands.map((band) => element("option", band.title)));
times.hidden = data.bands.length < 2;
times.onchange = () => choose(data.bands[times.selectedIndex], state.view.name);
views.onclick = ({ target }) => target !== views && choose(state.band, target.textContent);
document.getElementById("zoom-in").onclick = () => zoom(2);
document.getElementById("zoom-out").onclick = () => zoom(0.5);
document.getElementById("whole").onclick = reset;
for (const name of ["pointermove", "pointerdown"]) box.addEventListener(name, point, true);
box.onpointerleave = ({ pointerType }) => (readout.hidden ||= pointerType !== "touch");
let width = innerWidth; // a phone changes its height whenever its address bar slides
addEventListener("resize", () => width !== (width = innerWidth) && reset());
box.dataset.ready = "";
