// What the pointer, the keys, the tables and the address do to the view.

const NARROWEST = 0.005; // seconds
const MOST_STACKED = { sequences: 8, rows: 440 }; // that can still be read, one above another
const REACH = 6; // pixels within which the pointer finds a spike
const sequenceRows = [...element("sequences").querySelectorAll("tbody tr")];
let waiting = false, addressTimer;

const stackable = sequences.length > 1 && sequences.length <= MOST_STACKED.sequences
  && sequences.flatMap((own) => own.members).length <= MOST_STACKED.rows;
const FIRST_SORT = stackable ? "all" : `${content.order[0] ?? "source"}`;

function writeAddress() {
  const digits = clamp(3 - Math.floor(Math.log10(view.stop - view.start)), 0, 6);
  const span = [view.start, view.stop].map((time) => Number(time.toFixed(digits)));
  history.replaceState(null, "", `#t=${span}${view.sort === FIRST_SORT ? "" : `&sort=${view.sort}`}`);
}

function readAddress() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const span = (asked.get("t") ?? "").split(",").map(parseFloat);
  const valid = span.length === 2 && span.every(Number.isFinite) && span[0] < span[1];
  const known = [...element("sort").options].some((option) => option.value === asked.get("sort"));
  view.sort = element("sort").value = known ? asked.get("sort") : FIRST_SORT;
  setSpan(...(valid ? span : content.opening));
  makeList();
  draw();
}

function setSpan(start, stop) {
  const width = clamp(stop - start, NARROWEST, LAST - FIRST);
  view.start = clamp((start + stop - width) / 2, FIRST, LAST - width);
  view.stop = view.start + width;
}

function refresh() {
  if (!waiting) requestAnimationFrame(() => ((waiting = false), draw()));
  waiting = true;
  element("tip").hidden = true;
  // Browsers limit how often an address may change, and a notebook's frame has none.
  clearTimeout(addressTimer);
  if (location.protocol !== "about:") addressTimer = setTimeout(writeAddress, 100);
}

function show(start, stop) {
  setSpan(start, stop);
  refresh();
}

function zoom(factor, around = (view.start + view.stop) / 2) {
  const own = Math.max(factor, NARROWEST / (view.stop - view.start));
  show(around + (view.start - around) * own, around + (view.stop - around) * own);
}

const pan = (seconds) => show(view.start + seconds, view.stop + seconds);

function sortBy(sort) {
  view.sort = element("sort").value = `${sort}`;
  refresh();
}

/** Centre an event or burst, sorted by its sequence. The zoom stays if it suits. */
function choose(moment) {
  if (!moment) return;
  const length = moment.stop - moment.start, now = view.stop - view.start;
  const half = (now > 1.2 * length && now < 6 * length ? now : 3 * length) / 2;
  view.chosen = moment;
  if (view.sort !== "all") sortBy(moment.sequence);
  show(moment.start + length / 2 - half, moment.start + length / 2 + half);
  makeList();
}

/** In time order, stepping goes on from wherever the view has been moved to. */
function step(by) {
  const place = listed.indexOf(view.chosen), middle = (view.start + view.stop) / 2;
  if (element("order").value === "score") return choose(listed[place < 0 ? 0 : place + by]);
  if (place >= 0 && inView([view.chosen]).length) return choose(listed[place + by]);
  const whole = view.start <= FIRST, next = before(listed.map((own) => own.start), whole ? FIRST : middle);
  choose(listed[clamp(by > 0 ? next : next - 1, 0, listed.length - 1)]);
}

function keepOnly(sequence) {
  view.only = view.only === sequence ? null : sequence;
  sequenceRows.forEach((row, n) => row.setAttribute("aria-selected", content.order[n] === view.only));
  sortBy(view.only ?? FIRST_SORT);
  makeList();
  // Sequences differ in place and in time scale, so go to this one unless it can be seen.
  const plain = inView(listed).some((own) => xOf(own.stop) - xOf(own.start) > LEAST_PATH);
  if (view.only !== null && !plain) choose(listed[0]);
}

/** The lane under the pointer, and its span there. */
function spanAt({ offsetX, offsetY }) {
  const lane = lanes[Math.floor((offsetY - LANES_TOP) / LANE)];
  return [lane, lane?.spans.find((own) => xOf(own.start) - 1 <= offsetX && offsetX <= xOf(own.stop) + 1)];
}

function describe(pointer) {
  const { offsetX: x, offsetY: y } = pointer, [lane, span] = spanAt(pointer);
  const spike = x >= GUTTER && spikeNear(plot.blocks, timeOf(x), y, plot.width / (view.stop - view.start), REACH);
  if (spike) {
    const owner = spike.owner < 0 ? "" : `, in sequence ${spike.owner}`;
    return `unit ${content.units[spike.unit]}\n${spike.time.toFixed(4)} s${owner}`;
  }
  if (!span || x < GUTTER) return lane?.name ?? "";
  const name = "score" in span ? `sequence ${span.sequence}, score ${fixed(span.score, 1)}` : lane.name;
  return `${name}\n${span.start.toFixed(3)} to ${span.stop.toFixed(3)} s`;
}

function showTip(pointer) {
  const tip = Object.assign(element("tip"), { textContent: describe(pointer) });
  tip.hidden = !tip.textContent;
  tip.style.left = `${Math.min(pointer.offsetX + 12, GUTTER + plot.width - tip.offsetWidth)}px`;
  tip.style.top = `${pointer.offsetY + 14}px`;
}

function listenToPointer(canvas, map) {
  let grip = null;
  canvas.onpointerdown = (pointer) => {
    grip = { x: pointer.offsetX, time: timeOf(pointer.offsetX), moved: false };
    canvas.setPointerCapture(pointer.pointerId);
  };
  canvas.onpointermove = (pointer) => {
    if (!grip) return showTip(pointer);
    if ((grip.moved ||= Math.abs(pointer.offsetX - grip.x) > 3)) pan(grip.time - timeOf(pointer.offsetX));
  };
  canvas.onpointerup = (pointer) => {
    const span = grip && !grip.moved && spanAt(pointer)[1];
    if (span && "score" in span) choose(span);
    grip = null;
  };
  canvas.onpointercancel = () => (grip = null);
  canvas.onpointerleave = () => (element("tip").hidden = true);
  canvas.ondblclick = (pointer) => zoom(1 / 3, timeOf(pointer.offsetX));
  canvas.addEventListener("wheel", (wheel) => {
    if (wheel.offsetX < GUTTER) return;
    wheel.preventDefault();
    const [across, down] = [wheel.deltaX, wheel.deltaY].map((own) => own * (wheel.deltaMode ? 30 : 1));
    if (Math.abs(across) > Math.abs(down)) pan(timeOf(across) - timeOf(0));
    else zoom(Math.exp(down / (wheel.ctrlKey ? 100 : 400)), timeOf(wheel.offsetX));
  }, { passive: false });
  map.onpointerdown = map.onpointermove = (pointer) => {
    if (!pointer.buttons) return;
    map.setPointerCapture(pointer.pointerId);
    pan(timeOf(pointer.offsetX, { start: FIRST, stop: LAST }) - (view.start + view.stop) / 2);
  };
}

function listenToControls() {
  const sort = element("sort"), buttons = {
    "zoom-in": () => zoom(1 / 2), "zoom-out": () => zoom(2), whole: () => show(FIRST, LAST),
    previous: () => step(-1), next: () => step(1),
  };
  const keys = {
    "+": buttons["zoom-in"], "=": buttons["zoom-in"], "-": buttons["zoom-out"], 0: buttons.whole,
    ArrowLeft: (shift) => (shift || !listed.length ? pan((view.start - view.stop) / 2) : step(-1)),
    ArrowRight: (shift) => (shift || !listed.length ? pan((view.stop - view.start) / 2) : step(1)),
    s: () => sortBy(sort.options[(sort.selectedIndex + 1) % sort.length].value),
  };
  keys.S = keys.s;
  for (const [id, action] of Object.entries(buttons)) element(id).onclick = action;
  for (const id of ["kind", "order", "kept"]) element(id).onchange = () => ((view.chosen = null), makeList(), refresh());
  sort.onchange = () => sortBy(sort.value);
  element("paths").onchange = refresh;
  element("list").onclick = ({ target }) => choose(listed[target.closest("tr")?.dataset.place]);
  sequenceRows.forEach((row, n) => {
    row.style.setProperty("--colour", sequences[content.order[n]].colour);
    row.onclick = () => keepOnly(content.order[n]);
  });
  addEventListener("keydown", (key) => {
    if (key.ctrlKey || key.metaKey || key.altKey || !Object.hasOwn(keys, key.key)) return;
    key.preventDefault();
    keys[key.key](key.shiftKey);
  });
  addEventListener("hashchange", readAddress);
  new ResizeObserver(() => element("plot").clientWidth - GUTTER !== plot.width && requestAnimationFrame(draw))
    .observe(element("explorer"));
}

/** Offer only what this result has, and say what the page lacks. */
function fitToContent() {
  const sorts = [["source", "the source's order"], ...content.order.map((k) => [k, `sequence ${k}`])];
  if (stackable) sorts.unshift(["all", "each sequence"]);
  element("sort").append(...sorts.map(([value, text]) => new Option(text, value)));
  if (!moments.replays.length) element("kind").querySelector("[value=replays]").remove();
  if (!moments.bursts.length) element("kind").hidden = true;
  else if (!moments.events.length) element("kind").value = "bursts";
  element("stepping").hidden = element("list").hidden = !moments.events.length && !moments.bursts.length;
  element("kept-label").hidden = element("partial").hidden = !rates;
  const count = (number) => number.toLocaleString("en"), remarks = [];
  if (rates) {
    element("partial").textContent = `The spikes do not all fit in this page. It holds ${
      Number((100 * content.raster.share).toPrecision(2))}% of them, first those around a spread of events. `
      + "Elsewhere it shows each unit's rate, in brown. convseq.plots.raster draws any stretch.";
  }
  if (signal) remarks.push("Behaviour was not used in the fit.");
  if (moments.bursts.length) {
    remarks.push("Candidate bursts pass by their own p-values, and some do so by chance. "
      + "The verdict allows for the number of sequences tried, and so may count fewer. "
      + "One marked ? fits several sequences about as well.");
  }
  for (const [kind, which, shown] of [["events", "An even spread of", drawnEvents], ["bursts", "The clearest", moments.bursts]]) {
    if (content[kind].total > shown.length) {
      remarks.push(`${which} ${count(shown.length)} of the ${count(content[kind].total)} ${kind} are shown. `
        + "Result.to_csv exports them all.");
    }
  }
  element("remarks").textContent = remarks.join(" ");
}

fitToContent();
listenToPointer(element("plot"), element("map"));
listenToControls();
readAddress();
