// Makes the page respond: choosing a test or a locus, sorting and searching. Users' text only ever goes into textContent.
"use strict";

const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const byId = (id) => document.getElementById(id);
const reveal = (element, block = "nearest") => element.scrollIntoView({ block });

function element(name, text, className = "") {
  return Object.assign(document.createElement(name), { textContent: text, className });
}

// Data

const unpacked = new Map();

function load(name) {
  if (!unpacked.has(name)) {
    const stream = new Blob([bytesOf(byId(`data-${name}`).textContent)]).stream();
    unpacked.set(name, new Response(stream.pipeThrough(new DecompressionStream("deflate"))).json());
  }
  return unpacked.get(name);
}

// Work is done in turn, so that the last choice is the one that stays. The body is busy until all of it is done.

let queue = Promise.resolve();
let waiting = 0;

function inTurn(work) {
  document.body.ariaBusy = ++waiting > 0;
  queue = queue
    .then(work)
    .catch(reportError)
    .then(() => (document.body.ariaBusy = --waiting > 0));
}

// Plots

const painters = {
  async manhattan(plot, { source }, ringed) {
    const track = await load(source);
    await drawManhattan(plot, track, await load(track.axis), ringed);
  },
  async qq(plot, { source, panel }) {
    const { panels } = await load(source);
    plot.hidden = !panels[panel];
    if (!plot.hidden) await drawQq(plot, panels[panel], panels);
  },
  async region(plot, { source, test }, ringed) {
    await drawRegion(plot, await load(source), Number(test), ringed);
  },
  async heatmap(plot, { source }) {
    await drawHeatmap(plot, await load(source));
  },
};

const clicks = {
  async manhattan({ source }, { customdata: point }) {
    if (source === "genes") return showRow((await load(source)).id[point.index]);
    const track = await load(source);
    const locus = point.locus ?? (await locusAt(track.chromosome[point.index], track.position[point.index]));
    if (locus !== undefined) await chooseLocus(locus, chosenTrack, { show: true });
  },
  async heatmap({ source }, { x, y }) {
    await chooseLocus(y, (await load(source)).tracks[x], { show: true });
  },
};

const undrawn = new Set(all(".plot"));

async function draw(plot, ringed) {
  undrawn.delete(plot);
  if (!window.Plotly) return plot.replaceChildren(element("p", "No plot: plotly was not installed.", "caption"));
  const kind = plot.dataset.plot;
  await painters[kind](plot, plot.dataset, ringed);
  if (clicks[kind]) {
    plot.removeAllListeners("plotly_click");
    plot.on("plotly_click", ({ points }) => inTurn(() => clicks[kind](plot.dataset, points[0])));
  }
  await new Promise((resume) => setTimeout(resume)); // Lets the browser show it before the next is drawn.
}

// Choosing

let chosenTrack = 0;

function markTrack(index) {
  chosenTrack = index;
  for (const button of all(".chooser [data-track]")) button.ariaPressed = Number(button.dataset.track) === index;
  for (const list of all(".chooser select")) list.value = index;
}

async function chooseTrack(index, ringed) {
  markTrack(index);
  for (const plot of all("[data-source^=track-]")) {
    plot.dataset.source = `track-${index}`;
    await draw(plot, ringed);
  }
}

async function locusAt(chromosome, position) {
  const { loci } = await load("index");
  const distance = (index) => Math.abs(loci[index].position - position);
  const holds = (one) => one.chromosome === chromosome && position > 0 && one.start <= position && position <= one.end;
  return [...loci.keys()].filter((index) => holds(loci[index])).sort((a, b) => distance(a) - distance(b))[0];
}

// The plot is of `track` if the locus has it, and else of the locus's own test.
async function chooseLocus(index, track, { show, ringed } = {}) {
  const [plot, { tests }] = [byId("regional-plot"), await load(`locus-${index}`)];
  for (const one of all("[data-of-locus]")) one.hidden = Number(one.dataset.ofLocus) !== index;
  for (const one of all("[data-locus]")) one.closest("tr").classList.toggle("chosen", Number(one.dataset.locus) === index);
  const buttons = tests.map(({ name }) => element("button", name));
  const chooseTest = (test) => {
    buttons.forEach((button, other) => (button.ariaPressed = other === test));
    Object.assign(plot.dataset, { source: `locus-${index}`, test });
    return draw(plot, ringed);
  };
  buttons.forEach((button, test) => (button.onclick = () => inTurn(() => chooseTest(test))));
  byId("regional-tests").replaceChildren(...(tests.length > 1 ? buttons : []));
  await chooseTest(Math.max(0, tests.findIndex((test) => test.track === track)));
  if (show) reveal(byId("region"));
}

function showRow(name, found = all("[data-name]").find((one) => one.dataset.name === name)) {
  if (!found) return;
  for (const row of all("tr.found")) row.classList.remove("found");
  found.closest("tr").classList.add("found");
  reveal(found, "center");
}

// Sorting

const collator = new Intl.Collator("en", { numeric: true });

// A number, a text, or null for an empty cell.
function sortKey(cell) {
  const given = cell.querySelector("[data-key]")?.dataset.key;
  const text = cell.textContent.trim().replace(/(\d),(?=\d{3})/g, "$1");
  if (given !== undefined) return Number(given);
  if (text === "" || text === "–") return null;
  const value = cell.classList.contains("r") ? parseFloat(text.replaceAll("−", "-")) : NaN;
  return Number.isNaN(value) ? text : value;
}

function sortBy(heading) {
  const [body] = heading.closest("table").tBodies;
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const compare = (a, b) => (typeof a === "number" && typeof b === "number" ? a - b : collator.compare(a, b));
  const keyed = [...body.rows].map((row) => [sortKey(row.cells[heading.cellIndex]), row]);
  keyed.sort(([a], [b]) => (a === null || b === null ? (a === null) - (b === null) : sign * compare(a, b)));
  body.append(...keyed.map(([, row]) => row));
}

// Searching

const MOST_MATCHES = 12;
let catalogue;

// All that can be found. Of entries with the same key, the one with the highest rank stays.
async function gather() {
  const entries = new Map();
  const add = (key, rank, name, detail, show, place = "") => {
    if (entries.get(key)?.rank >= rank) return;
    entries.set(key, { rank, name, detail, show, terms: [name.toLowerCase(), comparable(place)] });
  };
  const addVariant = (points, i, value, test, bonus, show) => {
    const place = `${points.chromosome[i]}:${points.position[i]}`;
    const key = `variant ${place} ${points.id[i]} ${points.effect[i]} ${points.other[i]}`;
    const detail = () => `${placeOf(points, i)} · ${test}, p = ${pValue(value)}`;
    add(key, value + bonus, nameOf(points, i), detail, show, place);
  };
  const { tracks, loci } = await load("index");
  for (const found of all("[data-name]")) {
    const { kind, name } = found.dataset;
    add(`${kind} ${name}`, 1e12, name, () => kind, () => showRow(name, found));
  }
  for (const [index, name] of tracks.entries()) {
    const [track, plot] = [await load(`track-${index}`), byId("manhattan-plot")];
    const show = (ringed) => chooseTrack(index, ringed).then(() => reveal(plot));
    add(`trait ${name}`, 2e12, name, () => "Manhattan and QQ plots", () => show());
    track.value.forEach((value, i) => addVariant(track, i, value, name, 0, () => show(i)));
  }
  for (const index of loci.keys()) {
    const region = await load(`locus-${index}`);
    const [{ name: test, value: values }] = region.tests;
    const show = (ringed) => chooseLocus(index, undefined, { show: true, ringed });
    const bonus = (i) => (i === region.lead ? 4e9 : 2e9);
    values.forEach((value, i) => addVariant(region, i, value, `locus ${index + 1}, ${test}`, bonus(i), () => show(i)));
    for (const name of [...loci[index].genes, ...region.genes.map((gene) => gene.name)]) {
      const nearest = loci[index].genes.includes(name);
      add(`near ${name}`, 1e11 + nearest, name, () => `gene at locus ${index + 1}`, () => show());
    }
  }
  for (const plot of all("[data-source=genes]")) {
    const genes = await load("genes");
    genes.id.forEach((name, i) => {
      const detail = () => `gene test, p = ${pValue(genes.value[i])}`;
      add(`gene ${name}`, 3e12 + genes.value[i], name, detail, () => draw(plot, i).then(() => reveal(plot, "center")));
    });
  }
  return [...entries.values()].sort((a, b) => b.rank - a.rank);
}

const comparable = (place) => place.toLowerCase().replace(/^chr|,/g, "");

// Whole names first, then those that start with the query, then the rest. A place in a plotted region finds that too.
async function matches(query) {
  const [name, place] = [query.toLowerCase(), comparable(query)];
  const tiers = [[], [], []];
  for (const entry of (catalogue ??= await gather())) {
    const [ownName, ownPlace] = entry.terms;
    if (ownName === name || (place && ownPlace === place)) tiers[0].push(entry);
    else if (ownName.startsWith(name) || (place.includes(":") && ownPlace.startsWith(place))) tiers[1].push(entry);
    else if (ownName.includes(name)) tiers[2].push(entry);
  }
  const [, contig, position] = place.match(/^(.+):(\d+)$/) ?? [];
  const chromosome = (await load("index")).loci.find((one) => comparable(one.chromosome) === contig)?.chromosome;
  const locus = await locusAt(chromosome, Number(position));
  if (locus !== undefined) {
    const show = () => chooseLocus(locus, undefined, { show: true });
    tiers[0].push({ name: `Locus ${locus + 1}`, detail: () => "its regional plot covers this place", show });
  }
  return tiers.flat().slice(0, MOST_MATCHES);
}

async function search() {
  const [query, list] = [byId("search").value.trim(), byId("matches")];
  const buttons = (query ? await matches(query) : []).map(({ name, detail, show }) => {
    const button = element("button", "");
    button.append(element("b", name), element("span", detail(), "aside"));
    button.onclick = () => {
      list.hidden = true;
      inTurn(show);
    };
    return button;
  });
  const none = "Not on this page, which names the strongest variants and those near the top loci. The tables have all.";
  list.replaceChildren(...(buttons.length ? buttons : [element("p", none, "caption")]));
  list.hidden = !query;
}

// Events

document.addEventListener("click", ({ target }) => {
  const [heading, row] = [target.closest(".sortable th"), target.closest("tbody tr")];
  const { locus, track } = (target.closest("[data-track]") ?? row?.querySelector("button"))?.dataset ?? {};
  if (!target.closest("search")) byId("matches").hidden = true;
  if (heading) sortBy(heading);
  else if (locus) inTurn(() => chooseLocus(Number(locus), undefined, { show: true }));
  else if (track) inTurn(() => chooseTrack(Number(track)).then(() => row && reveal(byId("manhattan-plot"))));
});

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (key === "Enter" && target.matches(".sortable th")) sortBy(target);
  if (!target.closest("search")) return;
  const stops = [byId("search"), ...all("#matches button")];
  const step = { ArrowDown: 1, ArrowUp: -1 }[key];
  if (step) {
    event.preventDefault();
    stops[stops.indexOf(target) + step]?.focus();
  }
  if (key === "Escape") byId("matches").hidden = true;
  if (key === "Enter" && target === stops[0]) inTurn(() => all("#matches button")[0]?.click());
});

for (const list of all(".chooser select")) list.onchange = () => inTurn(() => chooseTrack(Number(list.value)));
for (const kind of ["input", "focus"]) byId("search").addEventListener(kind, () => inTurn(search));

let [resizing, drawnWidth] = [0, document.body.clientWidth];
addEventListener("resize", () => {
  clearTimeout(resizing);
  if (drawnWidth === document.body.clientWidth) return;
  resizing = setTimeout(() => {
    drawnWidth = document.body.clientWidth;
    for (const plot of all("[data-source]")) inTurn(() => undrawn.has(plot) || draw(plot));
  }, 150);
});

// A plot is first drawn when it comes near the window, or for printing. That cannot wait, so the data are unpacked.

const MARGIN = 200;
const drawFirst = (plot) => undrawn.has(plot) && (plot.id === "regional-plot" ? chooseLocus(0) : draw(plot));
const nearing = new IntersectionObserver(
  (entries) => entries.forEach(({ isIntersecting, target }) => isIntersecting && inTurn(() => drawFirst(target))),
  { rootMargin: `${MARGIN}px` },
);
addEventListener("beforeprint", () => {
  const drawn = Promise.all([...undrawn].map(drawFirst));
  inTurn(() => drawn);
});

markTrack(0);
for (const plot of undrawn) {
  inTurn(async () => {
    const { axis } = await load(plot.dataset.source ?? "locus-0");
    if (axis) await load(axis);
    if (plot.getBoundingClientRect().top < innerHeight + MARGIN) await drawFirst(plot);
    else nearing.observe(plot);
  });
}
inTurn(() => {}); // A page without plots is ready too.
