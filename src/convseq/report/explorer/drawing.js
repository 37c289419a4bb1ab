// The plot, whose tracks share one time axis, and the map of the whole recording below it.

const GUTTER = 120, LANE = 14, SIGNAL_HEIGHT = 70, AXIS_HEIGHT = 24, MAP_HEIGHT = 26; // pixels
const RASTER_HEIGHT = trains.length ? clamp(24 * trains.length, 200, 440) : 0;
const MOST_LANES = 6; // of sequences; more share one
const LEAST_PATH = 16; // pixels that an event must span for its path to be drawn
const LOST_TRACK = 10; // sample intervals, after which the animal's place is not known
const plot = { blocks: [], width: 1 };

const spansOf = (edges) => Array.from({ length: edges.length / 2 }, (_, n) => (
  { start: edges[2 * n], stop: edges[2 * n + 1] }));

const lanes = (() => {
  const found = content.order.filter((k) => moments.events.some((event) => event.sequence === k));
  const byEvents = found.length > MOST_LANES
    ? [{ name: "events", spans: moments.events }]
    : found.map((k) => ({ name: `events of ${k}`, spans: moments.events.filter((own) => own.sequence === k) }));
  return [
    ...byEvents,
    { name: "replay events", spans: moments.replays },
    { name: "candidate bursts", spans: moments.bursts, alpha: 0.55 },
    ...periods.map(({ name, edges }) => ({ name, spans: spansOf(edges) })),
    { name: "spikes shown", spans: rates ? spansOf(keptEdges) : [] },
  ].filter((lane) => lane.spans.length);
})();
const LANES_TOP = RASTER_HEIGHT + 6, SIGNAL_TOP = LANES_TOP + LANE * lanes.length + 4;
const AXIS_TOP = SIGNAL_TOP + (signal ? SIGNAL_HEIGHT + 4 : 0);

const xOf = (time, { start, stop } = view) => GUTTER + ((time - start) / (stop - start)) * plot.width;
const timeOf = (x, { start, stop } = view) => start + ((x - GUTTER) / plot.width) * (stop - start);
const inView = (spans) => spans.filter((span) => span.stop > view.start && span.start < view.stop);

/** A cleared canvas's pen, which counts in the page's pixels. */
function penFor(canvas, height) {
  canvas.style.height = `${height}px`;
  canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  return Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle" });
}

function label(pen, text, y, { colour = "#444", right = GUTTER - 6, room = right } = {}) {
  let shown = text;
  for (let n = text.length - 1; n > 0 && pen.measureText(shown).width > room; n--) shown = `${text.slice(0, n)}…`;
  Object.assign(pen, { fillStyle: colour, textAlign: "right" }).fillText(shown, right, y);
}

function drawSpans(pen, spans, top, height, range = view) {
  let drawn = "";
  for (const { start, stop, sequence } of spans) {
    const left = Math.round(Math.max(xOf(start, range), GUTTER));
    const width = Math.max(Math.round(Math.min(xOf(stop, range), GUTTER + plot.width)) - left, 1);
    if (drawn === (drawn = `${left} ${width} ${sequence}`)) continue;
    pen.fillStyle = sequences[sequence]?.colour ?? "#b8b8b8";
    pen.fillRect(left, top, width, height);
  }
}

/** A line through (time, y) points, broken wherever one is not a number. */
function drawLine(pen, points, colour, width) {
  pen.beginPath();
  let down = false;
  for (const [time, y] of points) {
    if (Number.isFinite(time + y)) pen[down ? "lineTo" : "moveTo"](xOf(time), y);
    down = Number.isFinite(time + y);
  }
  Object.assign(pen, { strokeStyle: colour, lineWidth: width }).stroke();
}

function drawRaster(pen) {
  const zoom = devicePixelRatio, [width, height] = [plot.width, RASTER_HEIGHT].map((own) => Math.round(own * zoom));
  plot.blocks = blocksFor(view.sort, RASTER_HEIGHT);
  pen.putImageData(rasterImage(plot.blocks, width, height, zoom), Math.round(GUTTER * zoom), 0);
  for (const block of plot.blocks) {
    const named = block.pitch >= 10, colour = sequences[block.sequence]?.colour ?? "#777";
    if (named) block.units.forEach((unit, row) => label(pen, content.units[unit], middleOfRow(block, row), { room: 38 }));
    label(pen, block.name, Math.max((block.top + block.bottom) / 2, 6), { colour, right: GUTTER - (named ? 48 : 8) });
    pen.fillRect(GUTTER - 3, block.top, 2, block.bottom - block.top);
  }
}

function drawPaths(pen) {
  for (const event of inView(drawnEvents)) {
    const block = plot.blocks.find((own) => own.sequence === event.sequence);
    if (!block || xOf(event.stop) - xOf(event.start) < LEAST_PATH) continue;
    const { phases } = sequences[event.sequence], path = event.path();
    const points = Array.from(path, (time, n) => [time, middleOfRow(block, rowAt(phases, n / (path.length - 1)))]);
    drawLine(pen, points, event === view.chosen ? "#000b" : "#0007", event === view.chosen ? 1.6 : 1);
  }
}

const signalGap = signal && LOST_TRACK * signal.times.map((time, n) => time - signal.times[n - 1]).sort()[
  (signal.times.length - 1) >> 1];

function drawSignal(pen) {
  const [low, high] = signal.range;
  function points(values, start, stop) {
    const made = [], last = Math.min(before(signal.times, stop) + 1, values.length);
    const first = Math.max(before(signal.times, start) - 1, 0);
    const stride = Math.ceil((last - first) / (8 * plot.width));
    for (let n = first; n < last; n += stride) {
      if (signal.times[n] - signal.times[n - stride] > signalGap * stride) made.push([NaN, NaN]);
      made.push([signal.times[n], SIGNAL_TOP + SIGNAL_HEIGHT * clamp((high - values[n]) / (high - low || 1), 0, 1)]);
    }
    return made;
  }
  const events = inView(drawnEvents).filter((event) => xOf(event.stop) - xOf(event.start) > 1);
  signal.columns.forEach((values, column) => {
    drawLine(pen, points(values, view.start, view.stop), column ? "#ccc" : "#888", 1);
    for (const { start, stop, sequence } of events) {
      drawLine(pen, points(values, start, stop), sequences[sequence].colour, 1.8);
    }
  });
}

function drawAxis(pen) {
  const rough = ((view.stop - view.start) * 110) / plot.width, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= 0.8 * rough);
  const digits = Math.max(-Math.floor(Math.log10(step) + 1e-9), 0);
  label(pen, "time (s)", AXIS_TOP + 13, { right: GUTTER - 40 });
  pen.fillRect(GUTTER, AXIS_TOP, plot.width, 1);
  pen.textAlign = "center";
  for (let n = Math.ceil(view.start / step); n * step <= view.stop; n++) {
    const x = Math.round(xOf(n * step)), text = (n * step).toFixed(digits);
    pen.fillRect(x, AXIS_TOP, 1, 4);
    if (x + pen.measureText(text).width / 2 < GUTTER + plot.width) pen.fillText(text, x, AXIS_TOP + 13);
  }
}

function drawMap() {
  const pen = penFor(element("map"), MAP_HEIGHT), whole = { start: FIRST, stop: LAST };
  label(pen, "whole recording", MAP_HEIGHT / 2);
  pen.fillStyle = "#f0f0f0";
  pen.fillRect(GUTTER, 3, plot.width, MAP_HEIGHT - 6);
  const shown = moments[element("kind").value].filter((own) => view.only === null || own.sequence === view.only);
  drawSpans(pen, shown, 8, MAP_HEIGHT - 16, whole);
  const left = xOf(view.start, whole), width = Math.max(xOf(view.stop, whole) - left - 1, 2);
  Object.assign(pen, { lineWidth: 1.5 }).strokeRect(left, 1, width, MAP_HEIGHT - 2);
}

function draw() {
  const canvas = element("plot"), pen = penFor(canvas, AXIS_TOP + AXIS_HEIGHT);
  plot.width = Math.max(canvas.clientWidth - GUTTER, 1);
  if (trains.length) drawRaster(pen);
  lanes.forEach(({ name, spans, alpha = 1 }, n) => {
    label(pen, name, LANES_TOP + LANE * (n + 0.5));
    pen.globalAlpha = alpha;
    drawSpans(pen, inView(spans), LANES_TOP + LANE * n + 2, LANE - 4);
    pen.globalAlpha = 1;
  });
  if (signal) {
    label(pen, signal.name, SIGNAL_TOP + SIGNAL_HEIGHT / 2);
    signal.range.forEach((value, n) => label(
      pen, `${Number(value.toPrecision(3))}`, SIGNAL_TOP + (n ? 6 : SIGNAL_HEIGHT - 6), { colour: "#888" }));
  }
  drawAxis(pen);
  pen.beginPath(), pen.rect(GUTTER, 0, plot.width, AXIS_TOP), pen.clip();
  if (element("paths").checked) drawPaths(pen);
  if (signal) drawSignal(pen);
  pen.globalAlpha = 0.08;
  drawSpans(pen, inView(view.chosen ? [view.chosen] : []), 0, AXIS_TOP);
  drawMap();
}
