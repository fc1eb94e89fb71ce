// Draws the data of explorer.py with Plotly. Names reach the page as text only, and never Plotly,
// which would read markup in them.
(() => {
  const DAY_MS = 86400000, MOST_POINTS = 2000, BLANK_CODE = -32768;
  const BLUE = "#1f6fb4", RED = "#c8322f";
  const COLORS = { Forecast: BLUE, Measured: "black", Schedule: "#e08a1e", "Sold at the gate": "#2a9d6f" };
  const part = (name) => document.getElementById(`explorer-${name}`);
  const run = JSON.parse(part("data").textContent);
  const chart = part("chart"), perDay = DAY_MS / run.step_ms;
  const stamp = (step) => new Date(run.first_ms + step * run.step_ms).toISOString().slice(0, 16);
  const stepAt = (text) => {
    const [day, time = "00:00"] = text.split(/[ T]/);
    return (Date.parse(`${day}T${time.length > 2 ? time : `${time}:00`}Z`) - run.first_ms) / run.step_ms;
  };
  let series, columns, from = Math.max(run.steps - 7 * perDay, 0), to = run.steps;

  function decode() {
    const bytes = Uint8Array.from(atob(series.codes), (letter) => letter.charCodeAt(0));
    const mw = Array.from(new Int16Array(bytes.buffer), (code) => code === BLANK_CODE ? null : code * series.unit_mw);
    return ["low", "high", ...run.lines].map((_, n) => mw.slice(n * run.steps, (n + 1) * run.steps));
  }

  // A long view takes several steps to a point: the band's extremes, and the lines' means.
  function thinned(values, starts, stride, reduce) {
    return starts.map((start) => {
      const known = values.slice(start, start + stride).filter((value) => value !== null);
      return known.length ? reduce(known) : null;
    });
  }

  function draw() {
    const first = Math.max(Math.floor(from), 0), end = Math.min(Math.ceil(to) + 1, run.steps);
    const stride = Math.max(Math.ceil((end - first) / MOST_POINTS), 1), starts = [];
    for (let step = first; step < end; step += stride) starts.push(step);
    const mean = (known) => known.reduce((a, b) => a + b) / known.length;
    const reducers = [(known) => Math.min(...known), (known) => Math.max(...known), ...run.lines.map(() => mean)];
    const [low, high, ...means] = columns.map((values, n) => thinned(values, starts, stride, reducers[n]));
    const x = starts.map(stamp), exceeded = series.exceeded.filter((step) => first <= step && step < end);
    const lines = run.lines.map((name, n) => ({ name, x, y: means[n], mode: "lines", line: { color: COLORS[name], width: 1.3 } }));
    // One bar for each step, as a filled area would bridge the gaps.
    const band = {
      type: "bar", name: "Covered by reserve", x, base: low, width: stride * run.step_ms,
      y: high.map((mw, n) => mw === null ? null : mw - low[n]), customdata: high,
      marker: { color: "#cfe0f0", line: { color: "#cfe0f0", width: 0.5 } },
      hovertemplate: "%{base:,.4~r} to %{customdata:,.4~r}",
    };
    const marks = {
      name: "Beyond the reserve", x: exceeded.map(stamp), y: exceeded.map((step) => columns[3][step]),
      mode: "markers", marker: { color: RED, size: stride > 1 ? 3 : 7 }, hoverinfo: "skip",
    };
    const title = `Time${run.zone && ` (${run.zone})`}${stride > 1 ? `, ${stride} steps to a point` : ""}`;
    return Plotly.react(chart, [band, ...lines, marks], {
      height: 380, margin: { l: 60, r: 10, t: 30, b: 50 }, hovermode: "x unified", showlegend: true,
      legend: { orientation: "h", x: 0, y: 1.1 }, font: { family: "system-ui, sans-serif" },
      xaxis: { type: "date", range: [stamp(from), stamp(to)], title: { text: title }, hoverformat: "%Y-%m-%d %H:%M" },
      yaxis: { title: { text: series.is_load ? "Load (MW)" : "Power (MW)" }, fixedrange: true, hoverformat: ",.4~r" },
    }, { displayModeBar: false, responsive: true, doubleClick: false });
  }

  function show(start, end) {
    [from, to] = [start, Math.max(end, start + 1)];
    return draw();
  }

  function showDay(day) {
    part("day").value = day;
    show(stepAt(day), stepAt(day) + perDay);
  }

  function choose() {
    series = run.series[part("series").selectedIndex];
    columns = decode();
    part("largest").replaceChildren(...series.largest.map(({ step, way, mw }) => {
      const button = document.createElement("button");
      button.textContent = `${stamp(step).replace("T", " ")}: ${Number(mw.toPrecision(3))} MW ${way}`;
      button.onclick = () => showDay(stamp(step).slice(0, 10));
      return button;
    }));
    if (!series.largest.length) part("largest").textContent = "none";
    return draw();
  }

  run.series.forEach((one) => part("series").add(new Option(one.name)));
  Object.assign(part("day"), { min: stamp(0).slice(0, 10), max: stamp(run.steps - 1).slice(0, 10) });
  part("series").onchange = choose;
  part("day").onchange = () => part("day").value && showDay(part("day").value);
  part("earlier").onclick = () => from > 0 && show(2 * from - to, from);
  part("later").onclick = () => to < run.steps && show(to, 2 * to - from);
  part("whole").onclick = () => show(0, run.steps);
  part("controls").hidden = false;
  choose().then(() => chart.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change) show(stepAt(change["xaxis.range[0]"]), stepAt(change["xaxis.range[1]"]));
  }));
})();
