// Searching below a directory, for a part of a name, a pattern or a pasted path.
import { go } from './address.js';
import { call } from './api.js';
import { nameCell, sizeOf } from './directory.js';
import { h, redraw } from './dom.js';
import { count, number, time, typed } from './format.js';
import { kindOf, namesOf, resolve } from './inodes.js';
import { empty, table } from './parts.js';

const PAGE = 200;
const STEPS = 100; // pages of the master's, before the user is asked whether to go on
const PATH_NAMES_MAX = 32;

// A name, or a path, is looked up first, which is quick in a directory of any size. A path may have
// been copied from a mount, so its first names are left off until it leads somewhere.
async function findExact(place, search) {
  const names = namesOf(typed(search.text)).filter((each) => each !== '.').slice(-PATH_NAMES_MAX);
  const tails = names.includes('..') ? [] : names.map((each, index) => names.slice(index));
  for (const [base, tail] of tails.flatMap((each) => (search.text.includes('/') ? [[place.path, each], [[], each]] : [[place.path, each]]))) {
    const inode = await resolve([...base, ...tail]).catch(() => null);
    if (!inode) continue;
    const { mode, size, mtime } = inode.attr;
    search.exact = [...base, ...tail].join('/');
    search.matches.push({ base, path: tail.join('/'), type: kindOf(mode), size, mtime });
    return;
  }
}

// Only * and ? make a pattern, since many names have brackets.
function patternOf(text) {
  const last = typed(namesOf(text).pop() || '');
  return /[*?]/.test(last) ? last : `*${last.replace(/[[\\]/g, '\\$&')}*`;
}

async function searchOn(place, search) {
  const enough = search.matches.length + PAGE;
  const wanted = () => place.search === search && !place.left;
  Object.assign(search, { running: true, failure: null });
  try {
    if (!search.from) await findExact(place, search);
    for (let step = 0; step < STEPS && !search.done && search.matches.length < enough && wanted(); step++) {
      redraw();
      const page = await call('find', { ino: place.inode.attr.ino, name: patternOf(search.text), ignore_case: true, limit: PAGE, from: search.from });
      search.matches.push(...page.matches.filter((match) => [...place.path, match.path].join('/') !== search.exact));
      Object.assign(search, { from: page.next, done: page.next.length === 0, examined: search.examined + page.examined });
    }
  } catch (failure) {
    search.failure = failure;
  }
  Object.assign(search, { running: false });
  redraw();
}

export function startSearch(place) {
  place.search = place.find.trim() ? { text: place.find.trim(), matches: [], examined: 0 } : null;
  if (place.search) searchOn(place, place.search);
}

export function searchForm(place) {
  const label = 'Find below here, such as *.log';
  const start = (text) => (text === place.find ? startSearch(place) : go({ find: text || null }));
  return h('form', { role: 'search', onsubmit: (event) => { event.preventDefault(); start(event.target.elements[0].value); } },
    h('input', { type: 'search', placeholder: label, 'aria-label': label, spellcheck: 'false', value: place.find,
      oninput: (event) => event.target.value === '' && start('') }));
}

export function searchResults(place) {
  const { search } = place;
  const matches = `${number(search.matches.length)} ${search.matches.length === 1 ? 'match' : 'matches'}`;
  return h('section.card.flush', { id: 'matches' },
    h('div.strip', h('span.grow', { role: 'status' }, `${matches} among ${count(search.examined, 'name')}`,
      search.running ? ', and searching…' : '', search.failure ? `. The search stopped: ${search.failure.message}` : ''),
    !search.done && !search.running && h('button', { onclick: () => searchOn(place, search) }, 'Search further')),
    search.matches.length === 0 ? empty(search.done ? 'No name matches.' : 'No match so far.')
      : table('Matches', ['Path', '>Size', 'Modified'], h('tbody', search.matches.map((match) => h('tr',
        nameCell(match.base || place.path, match.path, match.type), h('td.right', sizeOf(match.type, match.size)), h('td', time(match.mtime)))))));
}
