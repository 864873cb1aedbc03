// Draws the data of plots.py and regions.py with plotly.js. Users' text goes through `plain`, as plotly reads markup.
"use strict";

const [INK, GREY, GRID, WASH, BAND] = ["#1f2933", "#7b8794", "#eef1f4", "#f5f7fa", "#dbe3ec"];
const [ACCENT, PURPLE] = ["#c2410c", "#7b2fbf"];
const BLUES = ["#24507f", "#86add3"];
const SERIES = [BLUES[0], "#e69f00", "#009e73", "#cc79a7", "#56b4e9", ACCENT, INK];
const LD_CLASSES = [
  ["0.8–1", 0.8, "#d43f3a"],
  ["0.6–0.8", 0.6, "#eea236"],
  ["0.4–0.6", 0.4, "#5cb85c"],
  ["0.2–0.4", 0.2, "#6ec4e8"],
  ["0–0.2", 0, "#3b5b9d"],
];
const DEPTH = "−log<sub>10</sub> p";
const CHARACTER = 7; // Pixels across, on average.
const MOST_MARKERS = 1000;
const MOST_LANES = 4;

// Text

const bytesOf = (base64) => Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const whole = new Intl.NumberFormat("en").format;
const signed = (value) => String(value).replace("-", "−");
const placeOf = (points, i) => `${points.chromosome[i]}:${whole(points.position[i])}`;
const nameOf = (points, i) => (["", "."].includes(points.id[i]) ? placeOf(points, i) : points.id[i]);
const effectOf = (beta, error) => (beta == null ? "" : `effect ${signed(beta)} (SE ${error ?? "unknown"})`);
const lines = (...texts) => texts.filter(Boolean).join("<br>");

function pValue(depth) {
  if (depth <= 3) return (10 ** -depth).toPrecision(2);
  const mantissa = (10 ** (Math.ceil(depth) - depth)).toFixed(1);
  const [digits, exponent] = mantissa === "10.0" ? ["1.0", Math.ceil(depth) - 1] : [mantissa, Math.ceil(depth)];
  return `${digits}×10⁻${String(exponent).replace(/\d/g, (digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit])}`;
}

function tooltip(points, i, depth, ...more) {
  const alleles = points.effect ? `  ${points.effect[i]} / ${points.other[i]}` : "";
  return lines(`<b>${plain(nameOf(points, i))}</b>`, plain(placeOf(points, i) + alleles), `p = ${pValue(depth)}`, ...more);
}

// What the plots share

const axis = (title, more) => ({
  title: { text: title, standoff: 6 },
  ...{ showline: true, linecolor: GREY, ticks: "outside", tickcolor: GREY, ticklen: 4 },
  ...{ showgrid: false, gridcolor: GRID, zeroline: false, fixedrange: true },
  ...more,
});
const markers = (x, y, marker, more) => ({ x, y, marker, mode: "markers", hoverinfo: "text", showlegend: false, ...more });
const ring = (x, y) => markers([x], [y], { size: 18, symbol: "circle-open", color: INK, line: { width: 2 } }, { hoverinfo: "skip", name: "found" });
const rule = (y, color, dash) => ({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line: { color, dash, width: 1 } });
const note = (x, y, text, more) => ({ x, y, text, showarrow: false, yanchor: "bottom", yshift: 7, ...more });

function render(plot, traces, layout, buttons = []) {
  const shared = {
    width: plot.clientWidth,
    height: plot.clientHeight,
    font: { family: getComputedStyle(plot).fontFamily, size: 12, color: INK },
    hoverlabel: { bgcolor: "white", bordercolor: GREY, font: { color: INK }, align: "left" },
    ...{ hovermode: "closest", dragmode: false, showlegend: false },
  };
  const toImageButtonOptions = { filename: plot.dataset.plot, scale: 3 };
  const config = { displaylogo: false, showTips: false, modeBarButtons: [[...buttons, "toImage"]], toImageButtonOptions };
  return Plotly.react(plot, traces, { ...shared, ...layout }, config);
}

// Heights for -log10 p. If there is a very tall peak, the top third of the axis is logarithmic, and shaded.
function heightScale(largest, knee) {
  const compressed = largest > 2 * knee;
  const height = (value) =>
    compressed && value > knee ? knee * (1 + Math.log(value / knee) / Math.log(largest / knee) / 2) : value;
  const top = height(largest) * 1.1;
  const ticks = [0, 5, 10, 15, ...[0, 0.5, 1].map((share) => Number((knee * (largest / knee) ** share).toPrecision(2)))];
  const more = compressed ? { tickvals: ticks.map(height), ticktext: ticks.map(String) } : {};
  const shade = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: knee, y1: top, fillcolor: WASH, line: { width: 0 }, layer: "below" };
  return { height, top, shapes: compressed ? [shade] : [], axis: (title) => axis(title, { range: [0, top], ...more }) };
}

// Manhattan plot

function shadeAt(ends, x) {
  const index = ends.findIndex((end) => x <= end + 0.001);
  return BLUES[(index < 0 ? ends.length - 1 : index) % 2];
}

// Every occupied cell as a dot, in one picture. An upright run of cells is one stroke.
function cellsPicture({ cells, columns, step, scale, perUnit }, shades, heights, width, height) {
  const [bits, canvas] = [bytesOf(cells), document.createElement("canvas")];
  const [pen, rows] = [Object.assign(canvas, { width: 2 * width, height: 2 * height }).getContext("2d"), (8 * bits.length) / columns];
  const holds = (row, column) => row < rows && (bits[(row * columns + column) >> 3] >> (7 - ((row * columns + column) & 7))) & 1;
  const value = (row) => row && scale * Math.expm1((row * step + (step - 1) / 2) / perUnit);
  const y = (row) => canvas.height * (1 - heights.height(value(row)) / heights.top);
  Object.assign(pen, { lineWidth: 8, lineCap: "round" });
  for (let column = 0; column < columns; column++) {
    const x = (canvas.width * (column + 0.5)) / columns;
    pen.strokeStyle = shades[column];
    pen.beginPath();
    for (let row = 0; row < rows; row++) {
      if (!holds(row, column)) continue;
      pen.moveTo(x, y(row) + 0.01);
      while (holds(row + 1, column)) row++;
      pen.lineTo(x, y(row));
    }
    pen.stroke();
  }
  return canvas.toDataURL();
}

// As many contigs' names as fit without touching.
function contigTicks({ names, centres }, width) {
  const [tickvals, ticktext] = [[], []];
  let free = -Infinity;
  names.forEach((name, i) => {
    const [centre, half] = [centres[i] * width, ((name.length + 0.6) * CHARACTER) / 2];
    if (centre - half < free || centre + half > width + 14) return;
    tickvals.push(centres[i]);
    ticktext.push(plain(name));
    free = centre + half * (names.length <= 50 ? 1 : 3);
  });
  return { tickvals, ticktext, tickangle: 0 };
}

// A label for each mark that leaves room for those before it.
function markLabels(marks, heights, width) {
  const placed = [];
  for (const { x: at, value, label } of marks) {
    const half = ((label.length + 1) * CHARACTER) / 2 / width;
    const [x, y] = [Math.min(Math.max(at, half), 1 - half), heights.height(value)];
    const clear = (other) => Math.abs(x - other.x) > half + other.half || Math.abs(y - other.y) > 0.06 * heights.top;
    if (placed.every(clear)) placed.push({ x, y, half, label });
  }
  return placed.map(({ x, y, label }) => note(x, y, plain(label), { font: { color: ACCENT } }));
}

function drawManhattan(plot, track, contigs, ringed) {
  const margin = { l: 54, r: 12, t: 26, b: 44 };
  const [width, height] = [plot.clientWidth - margin.l - margin.r, plot.clientHeight - margin.t - margin.b];
  const heights = heightScale(Math.max(8, track.value[0] ?? 0), track.knee);
  const { grid, marks } = track;
  const shades = Array.from({ length: grid.columns }, (_, column) => shadeAt(contigs.ends, (column + 0.5) / grid.columns));
  const about = (i) => tooltip(track, i, track.value[i], effectOf(track.beta?.[i], track.standard_error?.[i]));
  const shown = [...track.x.keys()].slice(0, MOST_MARKERS);
  const named = BLUES.map((color) => {
    const own = shown.filter((i) => shades[Math.floor(track.x[i] * grid.columns)] === color);
    const more = { hovertext: own.map(about), customdata: own.map((index) => ({ index })) };
    return markers(own.map((i) => track.x[i]), own.map((i) => heights.height(track.value[i])), { color, size: 5 }, more);
  });
  const leads = marks.map(({ locus, x, value }) => ({ locus, index: track.x.findIndex((at, i) => at === x && track.value[i] === value) }));
  const aboutLead = ({ locus, index }, k) =>
    lines(index < 0 ? `p = ${pValue(marks[k].value)}` : about(index), locus !== undefined && `Click for locus ${locus + 1}`);
  const diamond = { color: ACCENT, size: 9, symbol: "diamond", line: { color: "white", width: 1 } };
  const more = { hovertext: leads.map(aboutLead), customdata: leads, name: "leads" };
  const traces = [...named, markers(marks.map(({ x }) => x), marks.map(({ value }) => heights.height(value)), diamond, more)];
  const annotations = markLabels(marks, heights, width);
  if (ringed !== undefined) {
    const [x, y] = [track.x[ringed], heights.height(track.value[ringed])];
    traces.push(ring(x, y));
    annotations.push(note(x, y, plain(nameOf(track, ringed)), { yshift: 11, bgcolor: "white", bordercolor: INK }));
  }
  const source = cellsPicture(grid, shades, heights, width, height);
  const behind = { xref: "x", yref: "y", x: 0, y: heights.top, sizex: 1, sizey: heights.top, sizing: "stretch", layer: "below" };
  return render(plot, traces, {
    ...{ margin, annotations, images: [{ source, ...behind }] },
    xaxis: axis("Chromosome", { range: [0, 1], ...contigTicks(contigs, width) }),
    yaxis: heights.axis(DEPTH),
    shapes: [
      ...heights.shapes.map((shade) => ({ ...shade, fillcolor: "rgba(123, 135, 148, 0.08)" })),
      rule(track.threshold, ACCENT, "dash"),
      ...(track.suggestive ? [rule(track.suggestive, GREY, "dot")] : []),
    ],
  });
}

// QQ plot. A series has the same colour in all of `panels`.

function drawQq(plot, { title, series, knee }, panels) {
  const names = [...new Set(panels.flatMap((panel) => panel.series.map(({ name }) => name)))];
  const heights = heightScale(Math.max(1, ...series.flatMap(({ observed, band }) => [observed[0], band[2][0]])), knee);
  const end = Math.max(0.3, ...series.map(({ expected }) => expected[0]));
  const line = { mode: "lines", hoverinfo: "skip", showlegend: false };
  const bands = series.map(({ band: [x, lower, upper] }) => ({
    ...{ x: [...x, ...[...x].reverse()], y: [...lower, ...[...upper].reverse()], fill: "toself", fillcolor: BAND },
    ...{ ...line, line: { color: BAND, width: x.length > 1 ? 0 : 14 } },
  }));
  const dots = series.map(({ name, expected, observed }) => {
    const hovertext = observed.map((value, i) => lines(plain(name), `p = ${pValue(value)}`, `expected ${pValue(expected[i])}`));
    const marker = { size: 4.5, color: SERIES[names.indexOf(name) % SERIES.length] };
    return markers(expected, observed.map(heights.height), marker, { hovertext, name: plain(name), showlegend: name !== "" });
  });
  return render(plot, [...bands, { x: [0, end], y: [0, end], ...line, line: { color: GREY, width: 1 } }, ...dots], {
    ...{ margin: { l: 54, r: 12, t: 26, b: 44 }, shapes: heights.shapes, showlegend: names.some(Boolean) },
    annotations: [note(0.5, 1, plain(title), { xref: "paper", yref: "paper", yshift: 3 })],
    legend: { x: 0.02, y: 0.98, bgcolor: "rgba(0, 0, 0, 0)", itemsizing: "constant" },
    xaxis: axis(`Expected ${DEPTH}`, { range: [0, end * 1.05] }),
    yaxis: heights.axis(`Observed ${DEPTH}`),
  });
}

// Regional plot, in the manner of LocusZoom (Pruim et al. 2010)

// Each gene goes in the first lane that has room for it and its name. Places are in Mb.
function geneLanes({ genes, start, end }, width) {
  const placed = [];
  for (const gene of genes) {
    const label = { "+": `${gene.name}→`, "-": `←${gene.name}` }[gene.strand] ?? gene.name;
    const half = (((label.length + 2) * CHARACTER) / 2 / width) * (end - start);
    const [from, to] = [Math.max(gene.start, start), Math.min(gene.end, end)];
    const middle = Math.min(Math.max((from + to) / 2, start + half), end - half);
    const [left, right] = [Math.min(from, middle - half), Math.max(to, middle + half)];
    const isFree = (lane) => placed.every((other) => other.lane !== lane || other.right < left || right < other.left);
    const lane = [...Array(MOST_LANES).keys()].find(isFree);
    if (lane !== undefined) placed.push({ gene, label, lane, left, right, from: from / 1e6, to: to / 1e6, middle: middle / 1e6 });
  }
  return placed;
}

function geneTraces(placed) {
  const below = { yaxis: "y2", showlegend: false };
  const bodies = [true, false].map((coding) => {
    const own = placed.filter(({ gene }) => ["protein_coding", ""].includes(gene.type) === coding);
    const [x, y] = [own.flatMap(({ from, to }) => [from, to, null]), own.flatMap(({ lane }) => [lane, lane, null])];
    const color = coding ? BLUES[0] : GREY;
    const marker = { symbol: "line-ns-open", size: 6, color };
    return { x, y, marker, mode: "lines+markers", line: { width: 4, color }, hoverinfo: "skip", ...below };
  });
  const about = ({ gene }) => lines(`<b>${plain(gene.name)}</b>`, plain(gene.type), `${whole(gene.start)}–${whole(gene.end)}`);
  const names = {
    ...{ x: placed.map(({ middle }) => middle), y: placed.map(({ lane }) => lane - 0.42), mode: "text", name: "genes" },
    ...{ text: placed.map(({ label }) => `<i>${plain(label)}</i>`), textfont: { size: 11 } },
    ...{ hovertext: placed.map(about), hoverinfo: "text", ...below },
  };
  return [...bodies, names];
}

function drawRegion(plot, region, test, ringed) {
  const margin = { l: 54, r: 96, t: 26, b: 44 };
  const [{ value }, { r2, lead, position }] = [region.tests[test], region];
  const tested = [...value.keys()].filter((i) => value[i] !== null);
  const points = (own, marker, name) =>
    markers(own.map((i) => position[i] / 1e6), own.map((i) => value[i]), { line: { color: "white", width: 0.5 }, ...marker }, {
      hovertext: own.map((i) => tooltip(region, i, value[i], r2[i] !== null && `r² = ${r2[i].toFixed(2)}`)),
      ...{ name, showlegend: true },
    });
  const classOf = (i) => (r2[i] === null ? -1 : LD_CLASSES.findIndex(([, least]) => r2[i] >= least));
  const inClass = (k) => tested.filter((i) => i !== lead && classOf(i) === k);
  const hasLd = r2.some((one) => one !== null);
  const traces = [
    points(inClass(-1), { color: hasLd ? "#b8c2cc" : BLUES[1], size: 7 }, "unknown"),
    ...LD_CLASSES.map(([name, , color], k) => points(inClass(k), { color, size: 8 }, name)).reverse(),
    points(tested.filter((i) => i === lead), { color: PURPLE, size: 13, symbol: "diamond" }, "lead"),
  ];
  const labelled = [...new Set([lead, ringed])].filter((i) => tested.includes(i));
  const annotations = labelled.map((i) => note(position[i] / 1e6, value[i], plain(nameOf(region, i)), i === ringed && { yshift: 11, bgcolor: "white", bordercolor: INK }));
  if (tested.includes(ringed)) traces.push(ring(position[ringed] / 1e6, value[ringed]));

  const placed = geneLanes(region, plot.clientWidth - margin.l - margin.r);
  const lanes = Math.max(0, ...placed.map(({ lane }) => lane + 1));
  const share = (lanes * 28) / (plot.clientHeight - margin.t - margin.b);
  const omitted = [
    region.tested > position.length && `${whole(position.length)} of ${whole(region.tested)} variants shown`,
    region.allGenes > placed.length && `${placed.length} of ${region.allGenes} genes shown`,
    position[lead] <= 0 && "The lead has no position, so its neighbours are unknown",
    position[lead] > 0 && r2.every((one) => one === null) && "LD was not computed for this locus",
  ].filter(Boolean);
  annotations.push(note(0, 1, omitted.join("; ") || " ", { xref: "paper", yref: "paper", xanchor: "left", font: { size: 11, color: GREY } }));
  const top = 1.12 * Math.max(region.threshold, ...tested.map((i) => value[i]));
  const pad = Math.max((region.end - region.start) / 100, 1);
  const range = [(region.start - pad) / 1e6, (region.end + pad) / 1e6];
  const layout = {
    ...{ margin, annotations, shapes: [rule(region.threshold, ACCENT, "dash")], dragmode: "zoom", showlegend: hasLd },
    legend: { title: { text: "r² with lead" }, traceorder: "reversed", x: 1.01, y: 1, font: { size: 11 } },
    xaxis: axis(`Chromosome ${plain(region.chromosome[lead])} (Mb)`, { range, fixedrange: false, anchor: lanes ? "y2" : "y" }),
    yaxis: axis(DEPTH, { range: [-top / 40, top], domain: [lanes ? share + 0.03 : 0, 1], showgrid: true }),
    ...(lanes && { yaxis2: { range: [lanes - 0.6, -0.8], domain: [0, share], visible: false, fixedrange: true } }),
  };
  const reset = { name: "Whole window", icon: Plotly.Icons.home, click: () => drawRegion(plot, region, test, ringed) };
  return render(plot, [...traces, ...(lanes ? geneTraces(placed) : [])], layout, [reset]);
}

// Loci by traits

const DEEPEST = 20; // The -log10 p of the darkest colour.

function drawHeatmap(plot, { loci, traits, value, beta, standard_error: error, threshold }) {
  const short = traits.map((name) => (name.length > 22 ? `${name.slice(0, 21)}…` : name));
  const longest = (names) => Math.max(...names.map(({ length }) => length)) * CHARACTER;
  const margin = { l: longest(loci) + 16, r: 90, t: 26, b: longest(short) + 16 };
  const z = value.map((row, i) => row.map((one, a) => (one === null ? null : Math.min(one, DEEPEST) * Math.sign(beta[i][a]))));
  const about = (one, i, a) =>
    lines(`<b>${plain(traits[a])}</b>`, `Locus ${plain(loci[i])}`, one !== null && `p = ${pValue(one)}`, effectOf(beta[i][a], error[i][a]));
  const hits = value.flatMap((row, i) => [...row.keys()].filter((a) => row[a] > threshold).map((a) => [a, i]));
  const heat = {
    ...{ type: "heatmap", z, zmin: -DEEPEST, zmax: DEEPEST, xgap: 1, ygap: 1, hoverinfo: "text", hoverongaps: false },
    hovertext: value.map((row, i) => row.map((one, a) => about(one, i, a))),
    colorscale: [[0, BLUES[0]], [0.32, BLUES[1]], [0.46, WASH], [0.54, WASH], [0.68, "#f0a57c"], [1, ACCENT]],
    colorbar: { title: { text: `Signed ${DEPTH}`, side: "right" }, thickness: 10, outlinewidth: 0, lenmode: "pixels", len: 150, y: 1, yanchor: "top", ypad: 0 },
  };
  const dots = markers(hits.map(([a]) => a), hits.map(([, i]) => i), { color: "white", size: 5, line: { color: INK, width: 1 } }, { hoverinfo: "skip" });
  const labelled = (names, range) => ({ tickvals: [...names.keys()], ticktext: names.map(plain), tickfont: { size: 11 }, range, showline: false, ticks: "" });
  const room = plot.parentNode.clientWidth - margin.l - margin.r;
  return render(plot, [heat, dots], {
    margin,
    width: margin.l + margin.r + traits.length * Math.min(Math.max(room / traits.length, 13), 60),
    height: margin.t + margin.b + Math.max(loci.length * 15, 150),
    xaxis: axis("", { ...labelled(short, [-0.5, traits.length - 0.5]), tickangle: -90 }),
    yaxis: axis("", labelled(loci, [loci.length - 0.5, -0.5])),
  });
}
