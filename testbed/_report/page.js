// Matplotlib draws every chart. This sorts tables, and moves marks to the reader's device and round.
"use strict";
const UNKNOWN = 255; // see `packed` in charts.py
const chosen = {}; // the reader's device and round
const sorts = {}; // by the table's name: its column and direction
let charts = [];

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const levels = new Uint8Array(await new Response(stream).arrayBuffer());
  return Float32Array.from(levels, (level) => (level === UNKNOWN ? NaN : level / (UNKNOWN - 1)));
}

async function readCharts(root) {
  const read = async (script) => {
    const picks = JSON.parse(script.textContent);
    return { ...picks, tables: await Promise.all(picks.tables.map(unpacked)) };
  };
  return Promise.all([...root.querySelectorAll("figure script")].map(read));
}

function showDevice(figure, { x, tables: [y], box: [left, top, width, height] }, device) {
  figure.querySelector(".picked-line")?.remove();
  if (device < 0) return;
  let path = "", move = "M";
  x.forEach((places, point) => {
    const up = y[(point * y.length) / x.length + device];
    const at = `${left + width * (places[device] ?? places[0])} ${top + height * (1 - up)}`;
    if (!isNaN(up)) path += `${move}${at}h0`;
    move = isNaN(up) ? "M" : "L";
  });
  const svg = figure.querySelector("svg");
  const line = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
  line.setAttribute("class", "picked-line");
  line.setAttribute("stroke-width", x.length > 1 ? 3 : 9);
  line.setAttribute("d", path);
}

function showRound(figure, chart, device, round, number) {
  const [left, top, width, height] = chart.box;
  const moved = (name) => figure.querySelector(`[data-moved="${name}"] > *`);
  const rows = [...chart.rows[round]];
  if (device >= 0 && !rows.includes(device)) rows[rows.findLastIndex((at) => at < chart.pickable)] = device;
  chart.bands.forEach((band, kind) => {
    const bars = rows.map((party, row) => {
      const ends = chart.tables.slice(2 * kind, 2 * kind + 2);
      const [from, to] = ends.map((table) => left + width * table[round * chart.names.length + party]);
      const [upper, lower] = band.map((part) => top + (height * (row + part)) / rows.length);
      return isNaN(from + to) ? "" : `M${from} ${upper}H${to}V${lower}H${from}z`;
    });
    moved(`bars-${kind}`).setAttribute("d", bars.join(""));
  });
  rows.forEach((party, row) => {
    const label = moved(`row-${row}`);
    label.textContent = (party === device ? "▸" : "") + chart.names[party];
    label.classList.toggle("picked-name", party === device);
  });
  chart.ticks[round].forEach((text, tick) => (moved(`tick-${tick}`).textContent = text));
  const title = figure.querySelector("figcaption span"), svg = figure.querySelector("svg");
  title.textContent = title.textContent.replace(/\d+$/, number);
  svg.ariaLabel = svg.ariaLabel.replace(/\d+/, number);
  figure.querySelector("p").textContent = chart.notes[round];
}

function showPicks() {
  markRows();
  const [devices, rounds] = document.querySelectorAll(".controls select");
  if (!devices) return;
  for (const select of [devices, rounds]) {
    const options = [...select.options], own = options.find((one) => one.value === chosen[select.name]);
    (own ?? options.find((one) => one.defaultSelected) ?? options[0]).selected = true;
  }
  document.querySelectorAll("figure script").forEach(({ parentNode: figure }, at) => {
    const device = devices.selectedIndex - 1;
    if (charts[at].rows) showRound(figure, charts[at], device, rounds.selectedIndex, rounds.value);
    else showDevice(figure, charts[at], device);
  });
}

function markRows() {
  for (const row of document.querySelectorAll(".of-devices tbody tr"))
    row.classList.toggle("picked", row.cells[0].textContent === chosen.device);
}

// Numbers come before text, and empty cells last, in either direction.
function sort(table) {
  if (!sorts[table.dataset.name]) return;
  const [column, sign] = sorts[table.dataset.name], words = new Intl.Collator("en", { numeric: true });
  const keyed = [...table.tBodies[0].rows].map((row) => {
    const text = row.cells[column]?.textContent ?? "", number = parseFloat(text.replace(/,(?=\d{3})/g, ""));
    return { row, text, number, kind: text ? Number(isNaN(number)) : 2 };
  });
  keyed.sort((a, b) => a.kind - b.kind || sign * (a.number - b.number || words.compare(a.text, b.text)));
  table.tBodies[0].append(...keyed.map(({ row }) => row));
  for (const head of table.tHead.rows[0].cells)
    head.ariaSort = head.cellIndex !== column ? null : sign > 0 ? "ascending" : "descending";
}

// The controls are of no use without this script, so it adds them.
function addControls(root) {
  root.querySelector(".controls")?.removeAttribute("hidden");
  for (const table of root.querySelectorAll("table[data-name]")) {
    for (const head of table.tHead.rows[0].cells) {
      const button = document.createElement("button");
      button.append(...head.childNodes);
      head.append(button);
    }
    sort(table);
  }
}

document.addEventListener("change", ({ target }) => {
  chosen[target.name] = target.value;
  showPicks();
});
document.addEventListener("click", ({ target }) => {
  const head = target.closest("table[data-name] th"), row = target.closest(".of-devices tbody tr");
  if (head) {
    const table = head.closest("table");
    sorts[table.dataset.name] = [head.cellIndex, head.ariaSort === "ascending" ? -1 : 1];
    sort(table);
  } else if (row) {
    chosen.device = row.cells[0].textContent;
    showPicks();
  }
});
let ready = readCharts(document).then((read) => {
  charts = read;
  addControls(document);
});
