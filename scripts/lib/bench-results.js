/** Turns the benchmarks' records into Bencher Metric Format and into the performance page's chart. */

const NANOSECONDS = { ns: 1, µs: 1e3, us: 1e3, ms: 1e6, s: 1e9 };
const PER_SECOND = { pps: 1, kpps: 1e3, Mpps: 1e6 };

/** Bencher keeps latency in nanoseconds and throughput in operations a second. Other units name their own measure. */
export function toBencherFormat(results) {
  const measure = ({ value, unit }) => {
    if (unit in NANOSECONDS) return { latency: { value: value * NANOSECONDS[unit] } };
    if (unit in PER_SECOND) return { throughput: { value: value * PER_SECOND[unit] } };
    return { [unit === 'x' ? 'ratio' : unit.replace('%', 'percent')]: { value } };
  };
  const measured = results.filter(({ value }) => Number.isFinite(value));
  return Object.fromEntries(measured.map((result) => [`${result.area}: ${result.name}`, measure(result)]));
}

const WIDTH = 1000;
const ROW = 22;
const LABEL_END = 490;
const TARGET_X = 590;
/** The bars' scale is logarithmic, and ends at half the target and at 8 times it. */
const DOUBLING = 80;
const COLOURS = { met: '#2b7bba', MISSED: '#d9531e' };

const escapeXml = (text) => text.replace(/[&<>"]/g, (character) => `&#${character.charCodeAt(0)};`);
const text = (x, y, content, attributes = '') => `<text x="${x}" y="${y}"${attributes}>${escapeXml(content)}</text>`;

function drawResult({ name, value, unit, atLeast, atMost, outcome, detail }, y) {
  const margin = Math.min(
    atLeast ? value / atLeast : Infinity,
    atMost === undefined || value <= 0 ? Infinity : atMost / value,
  );
  const length = DOUBLING * Math.max(-1, Math.min(3, Math.log2(Math.max(margin, 0)) || 0));
  const show = (figure) => `${Number(figure.toPrecision(3))}${unit === 'x' ? '×' : ` ${unit}`}`;
  const figure = `${show(value)} (${atLeast === undefined ? `≤ ${show(atMost)}` : `≥ ${show(atLeast)}`})`;
  const box = `x="${(TARGET_X + Math.min(0, length)).toFixed(1)}" width="${Math.max(2, Math.abs(length)).toFixed(1)}"`;
  return [
    `<g><title>${escapeXml(detail ? `${name}: ${detail}` : name)}</title>`,
    text(LABEL_END, y, name.length > 76 ? `${name.slice(0, 75)}…` : name, ' text-anchor="end"'),
    `<rect ${box} y="${y - 11}" height="14" fill="${COLOURS[outcome]}"/>`,
    text((TARGET_X + Math.max(0, length) + 8).toFixed(1), y, outcome === 'met' ? figure : `${figure}, missed`),
    '</g>',
  ].join('');
}

/** One bar for each result that has a target, as long as its margin over that target. */
export function drawChart(results, machine) {
  const targeted = results.filter(({ outcome }) => outcome in COLOURS);
  const rows = [];
  let y = 76;
  for (const area of new Set(targeted.map((result) => result.area))) {
    y += ROW + 6;
    rows.push(text(LABEL_END, y, area, ' text-anchor="end" font-weight="bold" font-size="14"'));
    for (const result of targeted.filter((each) => each.area === area)) {
      y += ROW;
      rows.push(drawResult(result, y));
    }
  }
  const grid = ['half', 'target', '2× better', '4×', '8× or more'].map((label, index) => {
    const x = TARGET_X + (index - 1) * DOUBLING;
    const line = `<path d="M${x} 82V${y + 12}" stroke="${label === 'target' ? '#444' : '#e4e4e4'}"/>`;
    return line + text(x, 76, label, ' text-anchor="middle" fill="#555"');
  });
  const size = `width="${WIDTH}" height="${y + 24}"`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} viewBox="0 0 ${WIDTH} ${y + 24}" role="img" font-family="sans-serif" font-size="12" fill="#222">`,
    '<title>Each benchmark against its target</title>',
    `<rect ${size} fill="#fff"/>`,
    text(16, 28, 'Each benchmark against its target', ' font-size="18" font-weight="bold"'),
    text(16, 48, `${machine.cpu}, ${machine.cores} cores, Linux ${machine.kernel.split('-')[0]}`, ' fill="#555"'),
    ...grid,
    ...rows,
    '</svg>\n',
  ].join('\n');
}
