// One directory, a page at a time. The cost of a page does not depend on the size of the directory.
import { call } from './api.js';
import { h } from './dom.js';
import { count, name, naturally, number, size, time } from './format.js';
import { kindOf, modeOf, namesOf, ownerOf, pathLink } from './inodes.js';
import { badge, empty, icon, table } from './parts.js';

const SORTED_MAX = 1000; // a larger directory comes in the master's order, which is that of a hash
const PAGE = 200;

export async function loadDirectory({ ino, size: entries = 0, has_snapshots: hasSnapshots }, from) {
  const view = await call('list', { ino, from, plus: true, limit: entries > SORTED_MAX ? PAGE : SORTED_MAX });
  const rows = (view.entries || []).map((entry, index) => ({ name: entry.name, ...view.inodes[index + 1] }));
  const whole = !from && Boolean(view.last);
  const rank = (row) => (kindOf(row.attr.mode) === 'directory' ? 0 : 1);
  if (whole) rows.sort((a, b) => rank(a) - rank(b) || naturally(a.name, b.name));
  return { rows, whole, next: view.next, shelf: !from && hasSnapshots && !rows.some((row) => row.name === '.snapshots') };
}

export function nameCell(path, text, kind, target) {
  const label = [icon(kind), name(text)];
  return h('td.entry', h('a', { href: pathLink([...path, ...namesOf(text)]) }, label), target && h('span.quiet', ' → ', name(target)));
}

export function sizeOf(kind, bytes = 0) {
  if (kind === 'directory') return count(bytes, 'item');
  return kind === 'file' ? size(bytes) : '';
}

function shelfView({ path, shelf }) {
  return h('section.card.flush', { id: 'listing' }, h('div.strip', count(shelf.size, 'snapshot')),
    table('Snapshots', ['Name', 'Taken', 'By'], h('tbody', [...shelf.values()].reverse().map((each) => h('tr',
      nameCell(path, each.name, 'directory'), h('td', time(each.created)),
      h('td', each.scheduled ? ['the schedule ', name(each.schedule)] : 'a command', ' ', each.protect && badge('idle', 'protected')))))));
}

export function directoryView(place, pager) {
  if (place.shelf) return shelfView(place);
  const { rows, whole, shelf, page } = place.content;
  const entries = place.inode.attr.size || 0;
  return h('section.card.flush', { id: 'listing' },
    h('div.strip', h('span.grow', whole ? count(rows.length, 'item')
      : `${count(entries, 'item')}, page ${number(page)}. So many are not sorted: use the search to find one.`), pager),
    rows.length === 0 && !shelf ? empty(whole ? 'This directory is empty.' : 'There are no more entries.')
      : table('Entries', ['Name', '>Size', 'Modified', 'Mode', 'Owner'], h('tbody',
        shelf && h('tr', nameCell(place.path, '.snapshots', 'directory'), h('td', { colspan: 4 })),
        rows.map(({ name: text, attr, target }) => h('tr', nameCell(place.path, text, kindOf(attr.mode), target),
          h('td.right', sizeOf(kindOf(attr.mode), attr.size)), h('td', time(attr.mtime)),
          h('td.mono', modeOf(attr)), h('td', ownerOf(attr)))))));
}
