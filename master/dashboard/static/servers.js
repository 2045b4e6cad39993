// Chunkservers by rack: a map for the overview, and a page with a table.
import { remember } from './address.js';
import { h, redraw } from './dom.js';
import { count, duration, name, naturally, number, percent, plain, rate, size } from './format.js';
import { badge, bar, card, empty, filterBox, fullness, table } from './parts.js';

const NAMED_TILES_MAX = 36; // with more servers, each is a small square

const hostOf = (row) => row.server.host || row.server.address;
const scoreOf = (row) => Math.round(row.score * 100);
const usedOf = ({ load }) => (load.total_bytes ? 1 - Number(load.free_bytes) / Number(load.total_bytes) : 0);
const tiersOf = (row) => [...new Set([...row.labels, ...row.disks.map((disk) => disk.label)])].filter(Boolean);
const milliseconds = (us) => `${number(Math.round(us / 1000))} ms`;
export const faultyDisks = (row) =>
  row.disks.filter((disk) => !['ok', 'full', 'draining', 'drained'].includes(disk.state));

export const serverLink = (text) => `#/servers/${encodeURIComponent(text)}`;

// [tone, word]
function conditionOf(row) {
  if (row.state !== 'live') return [row.state === 'dead' ? 'bad' : 'warn', row.state];
  if (faultyDisks(row).length) return ['warn', `disk ${faultyDisks(row)[0].state}`];
  if (row.disks.some((disk) => disk.slow)) return ['warn', 'disk slow'];
  if (row.load.slow_link) return ['warn', 'link slow'];
  if (row.draining) return ['idle', row.copies === 0 && row.reported ? 'drained' : 'draining'];
  if (row.maintenance_ms) return ['idle', 'maintenance'];
  return row.reported ? ['good', 'live'] : ['idle', 'listing'];
}

export function rackOf({ server }) {
  return [server.zone && `zone ${server.zone}`, server.rack && `rack ${server.rack}`].filter(Boolean).join(', ');
}

// [[rack, rows]], in the order of the racks' names.
function byRack(servers, compare) {
  const racks = new Map();
  for (const row of [...servers].sort(compare)) racks.set(rackOf(row), [...(racks.get(rackOf(row)) || []), row]);
  return [...racks].sort(([a], [b]) => naturally(a, b));
}

const byHost = (a, b) => naturally(hostOf(a), hostOf(b)) || naturally(a.server.address, b.server.address);
const rackName = (rack) => (rack ? name(rack[0].toUpperCase() + rack.slice(1)) : 'No rack given');

function rackSummary(rows) {
  const live = rows.filter((row) => row.state === 'live').length;
  return live === rows.length ? h('span.quiet', `${number(live)} up`) : badge('bad', `${number(rows.length - live)} of ${number(rows.length)} down`);
}

function tile(row, named) {
  const [tone, word] = conditionOf(row);
  const live = row.state === 'live';
  const label = `${plain(hostOf(row))} (${plain(row.server.address)}): ${word}, score ${scoreOf(row)}, ${percent(usedOf(row))} full`;
  const attributes = { href: serverLink(row.server.address), title: label, 'aria-label': label };
  // Hundreds of squares would be hundreds of tab stops; the rack's heading leads to the same rows.
  if (!named) return h(`a.square.${tone}`, { ...attributes, tabindex: tone === 'good' ? -1 : null }, live ? scoreOf(row) : '✕');
  return h(`a.tile.${tone}`, attributes, h('span.host', name(hostOf(row))),
    h('b', tone === 'good' ? scoreOf(row) : word), bar([[live ? fullness(usedOf(row)) : 'idle', usedOf(row)]]));
}

export function racksCard({ servers }) {
  const named = servers.length <= NAMED_TILES_MAX;
  return card('racks', 'Chunkservers by rack', [named ? 'Score, and space used · ' : 'Scores · ', h('a', { href: '#/servers' }, 'Details')],
    servers.length === 0 ? empty('Start one with ', h('code', 'gfsfs-chunkd'), ', and it will appear here.')
      : h('div.racks', byRack(servers, byHost).map(([rack, rows]) => h('div.rack',
        h('h3', h('a', { href: serverLink(rack) }, rackName(rack)), rackSummary(rows)),
        h(named ? 'div.tiles' : 'div.squares', rows.map((row) => tile(row, named)))))));
}

function diskNote(disk, live) {
  if (disk.state !== 'ok') return [name(disk.path), ` is ${disk.state}`, disk.message && `: ${plain(disk.message)}`];
  return live && disk.slow && [name(disk.path), ` has taken ${milliseconds(disk.delay_us)} for a small write and read`];
}

function notesOf(row) {
  const live = row.state === 'live';
  return [
    !live && `Silent for ${duration(row.silent_ms)}`,
    live && row.load.slow_link && `A heartbeat took ${milliseconds(row.load.round_trip_us)}`,
    row.maintenance_ms > 0 && `In maintenance for ${duration(row.maintenance_ms)} more`,
    ...row.disks.map((disk) => diskNote(disk, live)),
  ].filter(Boolean).map((note) => h('small', note));
}

const ifLive = (text) => (row) => (row.state === 'live' ? text(row) : '–');

// Numbers sort with the highest first.
const COLUMNS = [
  { title: 'Server', cell: (row) => [h('b', name(hostOf(row))), tiersOf(row).map((tier) => [' ', badge('idle', name(tier))]),
    h('small', name(row.server.address))] },
  { title: 'State', key: (row) => ['good', 'idle', 'warn', 'bad'].indexOf(conditionOf(row)[0]),
    cell: (row) => [badge(...conditionOf(row)), notesOf(row)] },
  { title: 'Score', key: scoreOf, cell: (row) => h('span.gauge', h('b', scoreOf(row)), bar([['second', row.score]])) },
  { title: 'Space used', key: usedOf, cell: (row) => [h('span.gauge', h('b', percent(usedOf(row))), bar([[fullness(usedOf(row)), usedOf(row)]])),
    h('small', `${size(row.load.free_bytes)} free of ${size(row.load.total_bytes)}`)] },
  { title: 'Copies', right: true, key: (row) => row.copies, cell: (row) => [number(row.copies), h('small', size(row.stored_bytes))] },
  { title: 'CPU', right: true, key: (row) => row.load.cpu, cell: ifLive((row) => percent(row.load.cpu)) },
  { title: 'Memory', right: true, key: (row) => row.load.memory, cell: ifLive((row) => percent(row.load.memory)) },
  { title: 'Traffic', right: true, key: (row) => row.load.network_rate, cell: ifLive((row) => rate(row.load.network_rate)) },
  { title: 'Jobs', right: true, key: (row) => row.jobs, cell: (row) => number(row.jobs) },
];

const view = { filter: '', exact: false, troubled: false, column: COLUMNS[1] };

function change(changes) {
  Object.assign(view, changes);
  remember({ filter: view.exact ? null : view.filter, troubled: view.troubled ? 'yes' : null, sort: view.column.title });
  redraw();
}

// From a link, `whole` is an address, a rack or a tier.
export function enterServers(whole, { filter, troubled, sort }) {
  Object.assign(view, { filter: filter === undefined ? plain(whole) : filter, exact: filter === undefined && whole !== '',
    troubled: Boolean(troubled), column: COLUMNS.find((column) => column.title === sort) || COLUMNS[1] });
}

function isShown(row) {
  const texts = [row.server.address, hostOf(row), rackOf(row), conditionOf(row)[1], ...tiersOf(row)].map(plain);
  const wanted = view.filter.trim().toLowerCase();
  return (!view.troubled || conditionOf(row)[0] !== 'good') &&
    texts.some((text) => (view.exact ? text === view.filter : text.toLowerCase().includes(wanted)));
}

export function serversPage({ status }) {
  const shown = status.servers.filter(isShown);
  const { key } = view.column;
  const compare = (a, b) => (key ? Number(key(b)) - Number(key(a)) : 0) || byHost(a, b);
  const headings = COLUMNS.map((column) => h(column.right ? 'th.right' : 'th',
    { scope: 'col', 'aria-sort': column === view.column && (key ? 'descending' : 'ascending') },
    h('button.sort', { onclick: () => change({ column }) }, column.title)));
  return [
    h('div.heading', h('h1', { tabindex: -1 }, 'Chunkservers'),
      h('span.quiet.grow', `${number(shown.length)} of ${count(status.servers.length, 'server')}`),
      h('label', h('input', { type: 'checkbox', checked: view.troubled, onchange: (event) => change({ troubled: event.target.checked }) }),
        ' Only those that need a look'),
      filterBox('Filter by host, rack, tier or state', view.filter, (filter) => change({ filter, exact: false }))),
    h('section.card.flush', shown.length === 0 ? empty('No chunkserver matches.')
      : table('Chunkservers', headings, byRack(shown, compare).map(([rack, rows]) => h('tbody',
        h('tr.group', h('th', { scope: 'rowgroup', colspan: COLUMNS.length }, rackName(rack),
          rackSummary(status.servers.filter((row) => rackOf(row) === rack)))),
        rows.map((row) => h('tr', COLUMNS.map((column) => h(column.right ? 'td.right' : 'td', column.cell(row))))))))),
    h('p.note', 'The score, from 0 to 100, weighs free space, CPU, memory, traffic and load. Among servers that ' +
      'would spread a chunk equally well, new copies go to each in proportion to it.'),
  ];
}
