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

function troubleBadges({ holdup_ms: holdup, stalled_ms: stalled }) {
  return h('div.chips', holdup > 0 && badge('warn', `has kept others waiting for ${duration(holdup)}`),
    stalled > 0 && badge('warn', `has failed to write for ${duration(stalled)}`));
}

function mountRow(row, troubles) {
  const trouble = troubles.find((each) => each.session === row.session);
  return h('tr', h('td', mountName(row), trouble && troubleBadges(trouble)),
    h('td', name(row.address), h('small', row.version && `version ${plain(row.version)}`)),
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

function loadCard(noun, rows, label) {
  const title = `Busiest ${noun.toLowerCase()}s`;
  return card(`busiest-${noun.toLowerCase()}s`, title, 'In the last 2 s', rows.length === 0 ? empty('All mounts are idle.')
    : table(title, [noun, '>Calls a second', '>Read', '>Written', '>Mean time'], h('tbody', rows.map((row) =>
      h('tr', h('td.entry', label(row)), h('td.right', number(Math.round(row.rates.calls))), h('td.right', rate(row.rates.read_bytes)),
        h('td.right', rate(row.rates.written_bytes)), h('td.right', `${(row.rates.mean_us / 1000).toFixed(2)} ms`))))));
}

function busiestCards({ mounts, users, files }) {
  return [loadCard('Mount', mounts, mountName),
    users.length > 0 && loadCard('User', users, (row) => `user ${row.uid}`),
    files.length > 0 && loadCard('File', files, (row) => fileLink(row.path || `inode ${row.ino}`))];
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
        h('tbody', shown.slice(0, PAGE_ROWS).map((row) => mountRow(row, state.status.mounts)))))),
    locksCard(shown),
    Boolean(state.top) && all.length > 0 && busiestCards(state.top),
  ];
}
