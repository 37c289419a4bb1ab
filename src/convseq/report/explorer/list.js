// The table of events or bursts. It may be long, so only the rows in sight exist.

const ROW_HEIGHT = 24, ROWS_IN_SIGHT = 14;
let listed = [];

const fixed = (value, digits) => (Number.isNaN(value) ? "-" : value.toFixed(digits).replace(/^-(?=[0.]+$)/, ""));
const pText = (value) => (Number.isNaN(value) ? "-" : value < 1e-10 ? "<1e-10"
  : value < 1e-3 ? value.toExponential(1) : value.toPrecision(2));
const COLUMNS = {
  sequence: (own) => (own.stem ? `stem of ${own.sequence}` : `${own.sequence}${own.ambiguous ? "?" : ""}`),
  "start (s)": (own) => fixed(own.start, 3),
  "lasts (s)": (own) => fixed(own.stop - own.start, 3),
  score: (own) => fixed(own.score, 1),
  speed: (own) => fixed(own.speed, 2),
  p: (own) => pText(own.p),
  q: (own) => pText(own.q),
};

function tableRow(kind, texts) {
  const row = document.createElement("tr");
  for (const textContent of texts) row.append(Object.assign(document.createElement(kind), { textContent }));
  return row;
}

function drawList() {
  const box = element("list");
  const first = clamp(Math.floor(box.scrollTop / ROW_HEIGHT), 0, Math.max(listed.length - ROWS_IN_SIGHT, 0));
  const rows = listed.slice(first, first + ROWS_IN_SIGHT).map((own, n) => {
    const row = tableRow("td", Object.values(COLUMNS).map((text) => text(own)));
    row.style.setProperty("--colour", sequences[own.sequence].colour);
    row.setAttribute("aria-selected", own === view.chosen);
    row.dataset.place = first + n;
    return row;
  });
  const [above, below] = [first, listed.length - first - rows.length].map((count) => {
    const spacer = document.createElement("tr");
    spacer.style.height = `${count * ROW_HEIGHT}px`;
    return spacer;
  });
  box.querySelector("tbody").replaceChildren(above, ...rows, below);
  const place = listed.indexOf(view.chosen), noun = element("kind").value.slice(0, listed.length === 1 ? -1 : undefined);
  element("status").textContent = `${place < 0 ? "" : `${place + 1} of `}${listed.length.toLocaleString("en")} ${noun}`
    + (view.only === null ? "" : ` of sequence ${view.only}`);
}

/** List what the controls ask for, with the chosen row in sight, or else the first in view. */
function makeList() {
  const all = !rates || !element("kept").checked;
  listed = moments[element("kind").value].filter((own) => (
    (view.only === null || own.sequence === view.only) && (all || hasSpikes((own.start + own.stop) / 2))));
  if (element("order").value === "score") listed.sort((one, other) => other.score - one.score);
  drawList();
  const box = element("list"), chosen = listed.indexOf(view.chosen), top = chosen * ROW_HEIGHT;
  if (chosen >= 0) box.scrollTop = clamp(box.scrollTop, top + 2 * ROW_HEIGHT - box.clientHeight, top);
  else if (element("order").value === "score") box.scrollTop = 0;
  else box.scrollTop = before(listed.map((own) => own.stop), view.start) * ROW_HEIGHT;
  drawList();
}

element("list").querySelector("thead").append(tableRow("th", Object.keys(COLUMNS)));
element("list").addEventListener("scroll", drawList);
