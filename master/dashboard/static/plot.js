// A plot of the last few minutes. The pointer or the arrow keys pick a moment for the legend.
import { h, redraw } from './dom.js';
import { duration } from './format.js';

const WIDTH = 1000;
const HEIGHT = 100;
const SPANS_MS = [60000, 120000, 240000, 600000];
const STEP_MS = 2000;

const cursors = new Map(); // the id of a plot -> the age that is picked

// The least round value that holds `value`. `base` is 1000, or 1024 for bytes.
function ceiling(value, base) {
  const unit = base ** Math.floor(Math.log(value) / Math.log(base));
  return unit * [1, 2, 4, 6, 8, 10, 16, 20, 30, 40, 60, 80, 100, 160, 200, 300, 400, 600, 800, base].find((step) => step * unit >= value);
}

// `series` is a list of { field, label, tone }; `scale` has format, base and the least top value.
export function plot(id, samples, series, scale) {
  const oldest = samples.length ? samples[0].age_ms : 0;
  const span = SPANS_MS.find((ms) => ms >= oldest) || SPANS_MS[SPANS_MS.length - 1];
  const peak = (field) => Math.max(0, ...samples.map((sample) => Number(sample[field])));
  const top = ceiling(Math.max(scale.least, ...series.map(({ field }) => peak(field))), scale.base);
  const x = (sample) => (WIDTH * Math.max(0, 1 - sample.age_ms / span)).toFixed(1);
  const y = (value) => (HEIGHT * (1 - Number(value) / top)).toFixed(2);

  const cursor = cursors.get(id);
  const distance = (sample) => Math.abs(sample.age_ms - (cursor || 0));
  const picked = samples.reduce((best, sample) => (distance(sample) < distance(best) ? sample : best), samples[0]);
  const pick = (age) => {
    cursors.set(id, age === undefined ? age : Math.min(Math.max(age, 0), oldest));
    redraw();
  };

  const curves = samples.length < 2 ? [] : series.map(({ field, tone }) => {
    const line = `M${samples.map((sample) => `${x(sample)} ${y(sample[field])}`).join('L')}`;
    return [h(`path.area.${tone}`, { d: `${line}V${HEIGHT}H${x(samples[0])}Z` }), h(`path.line.${tone}`, { d: line })];
  }).reverse();

  return h('div.plot',
    h('div.legend', series.map(({ field, label, tone }) =>
      h('span', { 'data-series': field }, h(`span.key.${tone}`), `${label} `, h('b', picked ? scale.format(picked[field]) : '–'))),
    h('span.quiet', picked && cursor !== undefined ? `${duration(picked.age_ms)} ago` : '')),
    h('div.axis-y', { 'aria-hidden': 'true' }, [top, top / 2, 0].map((value) => h('span', value ? scale.format(value) : '0'))),
    h('svg', {
      viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
      preserveAspectRatio: 'none',
      role: 'img',
      tabindex: 0,
      'aria-label': `Peaks of the last ${duration(span)}: ${series.map(({ field, label }) => `${label} ${scale.format(peak(field))}`).join(', ')}`,
      onpointermove: (event) => {
        const box = event.currentTarget.getBoundingClientRect();
        pick(span * (box.right - event.clientX) / box.width);
      },
      onpointerleave: () => pick(undefined),
      onblur: () => pick(undefined),
      onkeydown: (event) => {
        const step = { ArrowLeft: STEP_MS, ArrowRight: -STEP_MS }[event.key];
        if (step && !event.altKey) pick((cursor || 0) + step);
      },
    }, [0, HEIGHT / 2, HEIGHT].map((at) => h('line.grid', { x1: 0, x2: WIDTH, y1: at, y2: at })), curves,
    picked && cursor !== undefined && h('line.cursor', { x1: x(picked), x2: x(picked), y1: 0, y2: HEIGHT })),
    h('div.axis-x', { 'aria-hidden': 'true' }, h('span', `${duration(span)} ago`), h('span', duration(span / 2)), h('span', 'now')));
}
