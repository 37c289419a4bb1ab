// The page's content, unpacked. All times are in seconds on the source's clock.

const element = (id) => document.getElementById(id);
const content = JSON.parse(element("content").textContent);
const [FIRST, LAST] = content.extent;

function bytes(text) {
  const letters = atob(text), made = new Uint8Array(letters.length);
  for (let n = 0; n < made.length; n++) made[n] = letters.charCodeAt(n);
  return made;
}

const floats = (text) => new Float32Array(bytes(text).buffer);

function integers(text) {
  const packed = bytes(text), made = new Float64Array(packed.length);
  let count = 0, scale = 1;
  for (let n = 0; n < packed.length; n++) {
    made[count] += (packed[n] & 127) * scale;
    if (packed[n] & 128) scale *= 128;
    else (scale = 1), count++;
  }
  return made.subarray(0, count);
}

function times(text) {
  let ticks = 0;
  return integers(text).map((gap) => FIRST + (ticks += gap) * content.tick);
}

/** How many of some rising values lie before one. */
function before(values, value) {
  let low = 0, high = values.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (values[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

const clamp = (value, least, most) => Math.max(least, Math.min(value, most));

/** Each unit's spike times, and for each spike the sequence that owns it, or -1. */
function unpackTrains({ sizes, spikes }) {
  const codes = integers(spikes);
  let place = 0;
  return sizes.map((size) => {
    const train = { times: new Float64Array(size), owners: new Int16Array(size) };
    for (let n = 0, ticks = 0; n < size; n++) {
      const code = codes[place++];
      train.times[n] = FIRST + (ticks += Math.floor(code / 2)) * content.tick;
      train.owners[n] = code % 2 ? codes[place++] : -1;
    }
    return train;
  });
}

/** Events or bursts, in time order. An event's path has a time for each of some even phases. */
function unpackMoments(packed) {
  const [start, length, sequence, ambiguous, stem, replay, paths] =
    ["start", "length", "sequence", "ambiguous", "stem", "replay", "paths"].map((name) => integers(packed[name] ?? ""));
  const [score, speed, p, q] = ["score", "speed", "p_value", "q_value"].map((name) => floats(packed[name]));
  const knots = paths.length / start.length;
  return Array.from(start, (ticks, n) => {
    const from = FIRST + ticks * content.tick, seconds = length[n] * content.tick;
    return {
      start: from, stop: from + seconds, sequence: sequence[n], ambiguous: ambiguous[n] > 0, replay: replay[n] > 0,
      stem: stem[n] > 0, score: score[n], speed: speed[n], p: p[n], q: q[n],
      path: () => paths.slice(n * knots, (n + 1) * knots)
        .map((step) => (step ? from + ((step - 1) / packed.steps) * seconds : NaN)),
    };
  }).sort((one, other) => one.start - other.start);
}

const sequences = content.sequences.map(({ colour, members, phases }) => ({
  colour,
  rgb: [1, 3, 5].map((place) => parseInt(colour.slice(place, place + 2), 16)),
  members: Array.from(integers(members)),
  phases: floats(phases),
}));
// A fit's page may hold the events of a scan for replay too. They are drawn alike, and listed apart.
const drawnEvents = unpackMoments(content.events);
const moments = {
  events: drawnEvents.filter((own) => !own.replay),
  replays: drawnEvents.filter((own) => own.replay),
  bursts: unpackMoments(content.bursts),
};
const periods = content.periods.map(({ name, spans }) => ({ name, edges: times(spans) }));
const signal = content.signal && {
  ...content.signal, times: times(content.signal.times), columns: content.signal.columns.map(floats),
};
const trains = content.raster ? unpackTrains(content.raster) : [];
const rates = content.raster?.rates ? bytes(content.raster.rates) : null;
const keptEdges = times(content.raster?.kept ?? "");

/** Whether the page holds the spikes at a time. */
const hasSpikes = (time) => before(keptEdges, time) % 2 === 1;

/** What is shown. `sort` is "source", "all" or a sequence's number, and `only` one or null. */
const view = { start: FIRST, stop: LAST, sort: "source", only: null, chosen: null };
