// The small pieces that the pages are made of. A tone is good, warn, bad, idle or accent.
import { h } from './dom.js';

const ICONS = {
  good: 'M5 12.5l4.5 4.5L19 7.5',
  warn: 'M12 5.5v8.5M12 18.5v.01',
  bad: 'M6.5 6.5l11 11M17.5 6.5l-11 11',
  idle: 'M6 12v.01M12 12v.01M18 12v.01',
  directory: 'M3 7a2 2 0 0 1 2-2h4l2 2.5h8a2 2 0 0 1 2 2V17a2 2 0 0 1-2 2H5a2 2 0 0 1-2-2z',
  file: 'M7 3h7l5 5v11a2 2 0 0 1-2 2H7a2 2 0 0 1-2-2V5a2 2 0 0 1 2-2zM14 3v5h5',
  symlink: 'M5 19v-3a6 6 0 0 1 6-6h8M15 6l4 4-4 4',
  special: 'M12 4l8 8-8 8-8-8z',
  theme: 'M20 14.5A8.5 8.5 0 1 1 9.5 4 7 7 0 0 0 20 14.5z',
};

export function icon(kind) {
  return h(`svg.icon.icon-${kind}`, { viewBox: '0 0 24 24', 'aria-hidden': 'true' }, h('path', { d: ICONS[kind] }));
}

export const badge = (tone, text) => h(`span.badge.${tone}`, text);
export const empty = (...text) => h('p.empty', text);

export function card(id, title, aside, ...body) {
  return h('section.card', { id, 'aria-labelledby': `${id}-title` },
    h('header', h('h2', { id: `${id}-title` }, title), h('div.aside', aside)), body);
}

// Segments of [tone, share of 1], from the left. The figures always stand beside it as text.
export function bar(segments, kind = 'thin') {
  // What is small, but not nothing, must still be seen.
  const widths = segments.map(([, share]) => (share > 0 ? Math.max(share, 0.008) : 0));
  const scale = 100 / Math.max(1, widths.reduce((sum, width) => sum + width, 0));
  let at = 0;
  return h(`svg.bar.${kind}`, { 'aria-hidden': 'true' }, segments.map(([tone], index) => {
    const rect = h(`rect.${tone}`, { x: `${at * scale}%`, width: `${widths[index] * scale}%`, height: '100%' });
    at += widths[index];
    return rect;
  }));
}

// Rows of [label, value, tone]; the tone is for a key to a bar.
export function facts(rows) {
  return h('dl.facts', rows.filter(Boolean).map(([label, value, tone]) =>
    h('div', h('dt', tone && h(`span.key.${tone}`), label), h('dd', value))));
}

// A heading that starts with > is aligned right. On a narrow screen each row is a block, whose cells carry their headings.
export function table(label, headings, ...bodies) {
  const heading = (text) => (text[0] === '>' ? h('th.right', { scope: 'col' }, text.slice(1)) : h('th', { scope: 'col' }, text));
  const made = h('table', { 'aria-label': label },
    h('thead', h('tr', headings.map((each) => (typeof each === 'string' ? heading(each) : each)))), bodies);
  const titles = [...made.rows[0].cells].map((cell) => cell.textContent);
  for (const cell of made.querySelectorAll('td + td')) cell.dataset.title = titles[cell.cellIndex];
  return h('div.scroll', made);
}

export function filterBox(label, value, onchange) {
  return h('input', {
    type: 'search', placeholder: label, 'aria-label': label, value, spellcheck: 'false',
    oninput: (event) => onchange(event.target.value),
  });
}

export function fullness(share) {
  if (share >= 0.95) return 'bad';
  return share >= 0.85 ? 'warn' : 'accent';
}
