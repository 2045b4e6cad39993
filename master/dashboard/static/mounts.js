// The sessions of mounts and of running commands, with their locks, and who makes the load. Only an
// admin of the whole cluster is told of those of other tokens.
import { readAddress, remember } from './address.js';
import { h, redraw } from './dom.js';
import { count, duration, name, naturally, number, plain, rate, time } from './format.js';
import { namesOf, pathLink } from './inodes.js';
import { badge, card, empty, filterBox, table } from './parts.js';

const PAGE_ROWS = 500;

const byPlace = (a, b) => naturally(a.host, b.host) || naturally(a.mountpoint, b.mountpoint);

function absence({ sessions, seesAllMounts }) {
  if (!sessions) return empty('Asking the master…');
  return sessions.length === 0 && empty(seesAllMounts ? 'Nothing is mounted.'
    : 'No mount uses this token. Listing others needs an admin of the whole cluster.');
}

export function mountsCard(state) {
  const sessions = [...(state.sessions || [])].sort(byPlace);
  const room = Math.max(4, Math.floor(state.status.servers.length / 25)); // beside the racks
  const more = sessions.length > room ? `All ${number(sessions.length)}` : 'Details';
  return card('mounts', 'Mounts', sessions.length > 0 && h('a', { href: '#/mounts' }, more),
    absence(state) || h('ul.rows', sessions.slice(0, room).map((row) =>
      h('li', h('span.clip', name(row.host)), h('span.quiet.grow.clip.right', name(row.mountpoint))))));
}

const fileLink = (path) => (path.startsWith('/') ? h('a', { href: pathLink(namesOf(path)) }, name(path)) : name(path));
const mountName = (row) => [h('b', name(row.host)), h('small', name(row.mountpoint))];

function mountRow(row) {
  return h('tr', h('td', mountName(row)), h('td', name(row.address), h('small', row.version && `version ${plain(row.version)}`)),
    h('td.mono', row.session, ' ', row.writebehind && badge('idle', 'writebehind')), h('td', time(row.opened)),
    h('td.right', `${duration(row.idle_ms)} ago`), h('td.right', number(row.cached)), h('td.right', number(Math.round(row.rates.calls))));
}

function rangeOf({ start, last }) {
  if (last < 2n ** 63n - 1n) return `bytes ${number(start)} to ${number(last)}`;
  return start ? `from byte ${number(start)}` : 'the whole file';
}

function locksCard(sessions) {
  const rows = sessions.flatMap((row) => [
    ...row.locks.map((lock) => [row, lock.path, `${lock.type} ${lock.kind}`, rangeOf(lock), String(lock.pid)]),
    ...row.leases.map((lease) => [row, lease.path, 'gfsfs lease', `${duration(lease.remaining_ms)} left`, ''])]);
  const more = rows.length > PAGE_ROWS || sessions.some((row) => row.truncated);
  return rows.length > 0 && card('locks', 'Locks', more ? 'There are more: use the filter' : count(rows.length, 'lock'),
    table('Locks', ['File', 'Kind', 'Covers', '>Process', 'Mount'], h('tbody', rows.slice(0, PAGE_ROWS).map(([row, path, kind, range, pid]) =>
      h('tr', h('td.entry', fileLink(path)), h('td', kind), h('td', range), h('td.right', pid), h('td', mountName(row)))))));
}

function busiestCard(top) {
  const part = (title, rows, label) => table(title, [title, '>Calls a second', '>Read', '>Written', '>Mean time'], h('tbody', rows.map((row) =>
    h('tr', h('td.entry', label(row)), h('td.right', number(Math.round(row.rates.calls))), h('td.right', rate(row.rates.read_bytes)),
      h('td.right', rate(row.rates.written_bytes)), h('td.right', `${(row.rates.mean_us / 1000).toFixed(2)} ms`)))));
  return Boolean(top) && top.mounts.length > 0 && card('busiest', 'Who makes the load', 'In the last 2 s',
    part('Mount', top.mounts, mountName), part('User', top.users, (row) => `uid ${row.uid}`),
    part('File', top.files, (row) => fileLink(row.path || `inode ${row.ino}`)));
}

export function mountsPage(state) {
  const { filter = '' } = readAddress().options;
  const has = (text) => plain(text).toLowerCase().includes(filter.trim().toLowerCase());
  const all = state.sessions || [];
  const locked = (row) => ({ ...row, locks: row.locks.filter((lock) => has(lock.path)), leases: row.leases.filter((lease) => has(lease.path)) });
  const shown = all.flatMap((row) => (has(`${row.host} ${row.mountpoint} ${row.session} ${row.address}`) ? [row]
    : [locked(row)].filter((each) => each.locks.length + each.leases.length > 0))).sort(byPlace);
  return [
    h('div.heading', h('h1', { tabindex: -1 }, 'Mounts'),
      h('span.quiet.grow', state.sessions && `${number(Math.min(shown.length, PAGE_ROWS))} of ${count(all.length, 'session')}`),
      filterBox('Filter by host, path or locked file', filter, (text) => { remember({ filter: text || null }); redraw(); })),
    h('section.card.flush', absence(state) || (shown.length === 0 ? empty('No mount matches.')
      : table('Mounts', ['Mount', 'From', 'Session', 'Since', '>Last polled', '>Cached inodes', '>Calls a second'],
        h('tbody', shown.slice(0, PAGE_ROWS).map(mountRow))))),
    locksCard(shown),
    busiestCard(state.top),
  ];
}
