// The sessions of mounts, and of commands that are running. Only an admin may list them.
import { h, redraw } from './dom.js';
import { count, duration, name, naturally, number, plain, time } from './format.js';
import { badge, card, empty, filterBox, table } from './parts.js';

const PAGE_ROWS = 500;

let filter = '';

const byPlace = (a, b) => naturally(a.host, b.host) || naturally(a.mountpoint, b.mountpoint);

function absence({ sessions, mayListSessions }) {
  if (!mayListSessions) return empty('Listing mounts needs an admin of the whole cluster.');
  if (!sessions) return empty('Asking the master…');
  return sessions.length === 0 && empty('Nothing is mounted.');
}

export function mountsCard(state) {
  const sessions = [...(state.sessions || [])].sort(byPlace);
  const room = Math.max(4, Math.floor(state.status.servers.length / 25)); // beside the racks
  const more = sessions.length > room ? `All ${number(sessions.length)}` : 'Details';
  return card('mounts', 'Mounts', sessions.length > 0 && h('a', { href: '#/mounts' }, more),
    absence(state) || h('ul.rows', sessions.slice(0, room).map((row) =>
      h('li', h('span.clip', name(row.host)), h('span.quiet.grow.clip.right', name(row.mountpoint))))));
}

function mountRow(row) {
  const held = (list) => `${number(list.length)}${row.truncated ? '+' : ''}`;
  return h('tr', h('td', h('b', name(row.host))), h('td', name(row.mountpoint), ' ', row.writebehind && badge('idle', 'writebehind')),
    h('td.mono', row.session), h('td', time(row.opened)), h('td.right', `${duration(row.idle_ms)} ago`),
    h('td.right', number(row.cached)), h('td.right', held(row.locks)), h('td.right', held(row.leases)));
}

export function mountsPage(state) {
  const all = state.sessions || [];
  const shown = all.filter((row) => plain(`${row.host} ${row.mountpoint} ${row.session}`).toLowerCase()
    .includes(filter.trim().toLowerCase())).sort(byPlace);
  return [
    h('div.heading', h('h1', { tabindex: -1 }, 'Mounts'),
      h('span.quiet.grow', state.sessions && `${number(Math.min(shown.length, PAGE_ROWS))} of ${count(all.length, 'session')}`),
      filterBox('Filter by host or path', filter, (text) => { filter = text; redraw(); })),
    h('section.card.flush', absence(state) || (shown.length === 0 ? empty('No mount matches.')
      : table('Mounts', ['Host', 'Mounted at', 'Session', 'Since', '>Last polled', '>Cached inodes', '>Locks', '>Leased files'],
        h('tbody', shown.slice(0, PAGE_ROWS).map(mountRow))))),
  ];
}
