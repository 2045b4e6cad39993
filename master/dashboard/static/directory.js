// One directory, a page at a time, and searches below it. The cost of a page does not depend on the
// size of the directory.
import { call } from './api.js';
import { h, redraw } from './dom.js';
import { count, name, naturally, number, size, time, typed } from './format.js';
import { kindOf, modeOf, namesOf, ownerOf, pathLink } from './inodes.js';
import { empty, icon, table } from './parts.js';

const SORTED_MAX = 1000; // a larger directory comes in the master's order, which is that of a hash
const PAGE = 200;
const SEARCH_STEPS = 100; // pages of the master's, before the user is asked whether to go on

export async function loadDirectory({ ino, size: entries = 0, has_snapshots: hasSnapshots }, from) {
  const view = await call('list', { ino, from, plus: true, limit: entries > SORTED_MAX ? PAGE : SORTED_MAX });
  const rows = (view.entries || []).map((entry, index) => ({ name: entry.name, ...view.inodes[index + 1] }));
  const whole = from === 0 && Boolean(view.last);
  const rank = (row) => (kindOf(row.attr.mode) === 'directory' ? 0 : 1);
  if (whole) rows.sort((a, b) => rank(a) - rank(b) || naturally(a.name, b.name));
  return { rows, whole, next: view.next, shelf: from === 0 && hasSnapshots && !rows.some((row) => row.name === '.snapshots') };
}

// The exact name is looked up first, which is quick in a directory of any size.
async function findExact(place, search) {
  if (/\/|^\.\.?$/.test(search.text) || search.text.length > 255) return;
  const view = await call('lookup', { ino: place.inode.attr.ino, name: typed(search.text) }).catch(() => ({}));
  if (!view.entries) return;
  const { attr } = view.inodes[1];
  search.exact = view.entries[0].name;
  search.matches.push({ path: search.exact, type: kindOf(attr.mode), size: attr.size, mtime: attr.mtime });
}

async function searchOn(place, search) {
  const pattern = /[*?[]/.test(search.text) ? typed(search.text) : `*${typed(search.text)}*`;
  const enough = search.matches.length + PAGE;
  const wanted = () => place.search === search && !place.left;
  search.running = true;
  try {
    if (!search.from) await findExact(place, search);
    for (let step = 0; step < SEARCH_STEPS && !search.done && search.matches.length < enough && wanted(); step++) {
      redraw();
      const page = await call('find', { ino: place.inode.attr.ino, name: pattern, ignore_case: true, limit: PAGE, from: search.from });
      search.matches.push(...page.matches.filter((match) => match.path !== search.exact));
      Object.assign(search, { from: page.next, done: page.next.length === 0, examined: search.examined + page.examined });
    }
  } catch (failure) {
    search.failure = failure;
  }
  Object.assign(search, { running: false });
  redraw();
}

export function searchForm(place) {
  const label = 'Find below here, such as *.log';
  const start = (text) => {
    place.search = text ? { text, matches: [], examined: 0 } : null;
    if (text) searchOn(place, place.search);
    redraw();
  };
  return h('form', { role: 'search', onsubmit: (event) => { event.preventDefault(); start(event.target.elements[0].value); } },
    h('input', { type: 'search', placeholder: label, 'aria-label': label, spellcheck: 'false',
      oninput: (event) => event.target.value === '' && start('') }));
}

function nameCell(path, text, kind, target) {
  const label = [icon(kind), name(text)];
  // Resolving follows symlinks, so one that leads nowhere says so when it is opened.
  return h('td.entry', h('a', { href: pathLink([...path, ...namesOf(text)]) }, label), target && h('span.quiet', ' → ', name(target)));
}

function sizeOf(kind, bytes = 0) {
  if (kind === 'directory') return count(bytes, 'item');
  return kind === 'file' ? size(bytes) : '';
}

function searchResults(place) {
  const { search } = place;
  const matches = `${number(search.matches.length)} ${search.matches.length === 1 ? 'match' : 'matches'}`;
  return [
    h('div.strip', h('span.grow', { role: 'status' }, `${matches} among ${count(search.examined, 'name')}`,
      search.running ? ', and searching…' : '', search.failure ? `. The search stopped: ${search.failure.message}` : ''),
    !search.done && !search.running && h('button', { onclick: () => { search.failure = null; searchOn(place, search); } }, 'Search further')),
    search.matches.length === 0 ? empty(search.done ? 'No name matches.' : 'No match so far.')
      : table('Matches', ['Path', '>Size', 'Modified'], h('tbody', search.matches.map((match) => h('tr',
        nameCell(place.path, match.path, match.type), h('td.right', sizeOf(match.type, match.size)), h('td', time(match.mtime)))))),
  ];
}

export function directoryView(place, pager) {
  const { rows, whole, shelf } = place.content;
  if (place.search) return h('section.card.flush', { id: 'matches' }, searchResults(place));
  const entries = place.inode.attr.size || 0;
  return h('section.card.flush', { id: 'listing' },
    h('div.strip', h('span.grow', whole ? count(rows.length, 'item')
      : `${count(entries, 'item')}, page ${number(place.pages.length)}. So many are not sorted: use the search to find one.`), pager),
    rows.length === 0 && !shelf ? empty(whole ? 'This directory is empty.' : 'There are no more entries.')
      : table('Entries', ['Name', '>Size', 'Modified', 'Mode', 'Owner'], h('tbody',
        shelf && h('tr', nameCell(place.path, '.snapshots', 'directory'), h('td', { colspan: 4 })),
        rows.map(({ name: text, attr, target }) => h('tr', nameCell(place.path, text, kindOf(attr.mode), target),
          h('td.right', sizeOf(kindOf(attr.mode), attr.size)), h('td', time(attr.mtime)),
          h('td.mono', modeOf(attr)), h('td', ownerOf(attr)))))));
}
