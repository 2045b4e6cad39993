// The first page: is the data safe, and what is the cluster doing?
import { h } from './dom.js';
import { count, duration, message, name, number, percent, plain, rate, size, time } from './format.js';
import { mountsCard } from './mounts.js';
import { badge, bar, card, facts, fullness, icon, table } from './parts.js';
import { plot } from './plot.js';
import { racksCard, serverLink } from './servers.js';
import { sitesRow } from './sites.js';

const PROBLEMS_SHOWN = 4;
const FAULTS_SHOWN = 8;
const FORECAST_MAX_MS = 1000 * 86400000;

let allProblems = false;

function headline({ status, verdict }) {
  const live = status.servers.filter((row) => row.state === 'live').length;
  const hosts = new Map(status.servers.map(({ server }) => [plain(server.address), server.host]));
  // The master knows servers by address, and the rest of the page by host.
  const linked = (word) => (hosts.get(word) ? [h('a', { href: serverLink(word) }, name(hosts.get(word))), ` (${word})`] : word);
  const item = (text) => h('li', message(text).map((part) => (typeof part === 'string' ? part.split(/(\S+:\d+)/).map(linked) : part)));
  const list = (problems) => h('ul.problems', problems.map(item));
  const rest = status.problems.slice(PROBLEMS_SHOWN);
  return h(`section.verdict.${verdict.tone}`, { id: 'verdict' }, h('span.seal', icon(verdict.tone)), h('div',
    h('h1', { tabindex: -1 }, verdict.text),
    h('p', `${number(live)} of ${count(status.servers.length, 'chunkserver')} up · ` +
      `${count(status.chunks.total, 'chunk')} · ${count(status.space.inodes, 'inode')} · copies=${status.copies}`),
    status.problems.length > 0 && list(status.problems.slice(0, PROBLEMS_SHOWN)),
    rest.length > 0 && h('details', { open: allProblems },
      h('summary', { onclick: () => { allProblems = !allProblems; } }, `${number(rest.length)} more`), list(rest))));
}

function timeUntilFull({ span_ms: span, full_in_ms: left }) {
  if (!span) return ['Time until full', 'Not known yet'];
  return [`Time until full, going by the last ${duration(span)}`, !left || left > FORECAST_MAX_MS ? 'Not filling' : duration(left)];
}

export function capacityCard({ space, chunks, use, cleaning, forecast }) {
  const total = Number(space.total_bytes), free = Number(space.free_bytes);
  const live = Number(chunks.live_bytes), dead = Number(use.dead_bytes), ready = Number(use.ready_bytes);
  const preallocated = Number(space.preallocated_bytes);
  const other = Math.max(total - ready - live - dead - preallocated, 0);
  const whole = Math.max(total, live + dead + ready, 1);
  const used = total ? 1 - free / total : 0;
  const tone = fullness(used);
  return card('capacity', 'Capacity', tone === 'accent' ? `${percent(used)} used` : badge(tone, `${percent(used)} used`),
    h('p.figure', size(free), h('small', ` free of ${size(total)}`)),
    bar([['accent', live / whole], ['second', preallocated / whole], ['third', dead / whole], ['idle', other / whole]], 'thick'),
    facts([['Files', size(use.live_bytes), 'accent'], ['Snapshots', size(use.snapshot_bytes), 'accent'],
      ['Trash', size(use.trash_bytes), 'accent'], preallocated > 0 && ['Preallocated', size(preallocated), 'second'],
      [Number(cleaning.reclaim_rate) > 0 ? `Dead, freed at ${size(cleaning.reclaim_rate)}/s` : 'Dead', size(dead), 'third'],
      ['Other use of the disks', size(other), 'idle'], timeUntilFull(forecast)]));
}

function tiers({ tiers: rows, placement }) {
  const spilled = Number(placement.spilled_bytes), moving = Number(placement.misplaced_bytes) - spilled;
  const aside = spilled > 0 ? badge('warn', `${size(spilled)} spilled`) : moving > 0 && `${size(moving)} being moved`;
  return rows.length > 0 && card('tiers', 'Capacity by tier', aside,
    table('Tiers', ['Tier', 'Chunkservers', 'Space used', '>Free', '>Size of the disks'], h('tbody', rows.map((tier) => {
      const used = Number(tier.total_bytes) ? 1 - Number(tier.free_bytes) / Number(tier.total_bytes) : 0;
      const down = tier.servers - tier.live_servers;
      return h('tr', h('td', tier.label ? h('b', name(tier.label)) : 'No label'),
        h('td', down ? badge('bad', `${number(down)} of ${number(tier.servers)} down`) : `${number(tier.servers)} up`),
        h('td', h('span.gauge', h('b', percent(used)), bar([[fullness(used), used]]))),
        h('td.right', size(tier.free_bytes)), h('td.right', size(tier.total_bytes)));
    }))));
}

function redundancy(status) {
  // While nothing needs repair, fewer spares than the default are what some policy asks for.
  const toneOf = (spare) => {
    if (spare === 0) return 'bad';
    if (spare >= status.copies - 1) return 'good';
    return status.repair.backlog === 0 && status.redundancy[spare] > 0 ? 'second' : 'warn';
  };
  const rows = status.redundancy
    .map((chunks, spare) => [spare ? `Can lose ${count(spare, 'host')}` : 'No spare copy', chunks, toneOf(spare)])
    .filter(([, chunks], spare) => chunks > 0 || spare < Math.min(status.copies, 3)).reverse();
  if (status.chunks.missing) rows.push(['Unavailable', status.chunks.missing, 'lost']);
  const total = rows.reduce((sum, [, chunks]) => sum + chunks, 0);
  return card('redundancy', 'Chunks by redundancy', status.chunks.encoded > 0 && `${number(status.chunks.encoded)} coded`,
    h('p.figure', count(status.hosts_can_lose, 'host'),
      h('small', status.servers.some((row) => row.server.rack) && ` or ${count(status.racks_can_lose, 'rack')}`, ' can fail')),
    bar(rows.map(([, chunks, tone]) => [tone, chunks / Math.max(total, 1)]), 'thick'),
    facts(rows.map(([label, chunks, tone]) => [label, number(chunks), tone])));
}

function repairState({ repair, chunks }) {
  if (repair.backlog === 0) return chunks.missing ? badge('bad', 'No copy to repair from') : 'Idle';
  if (repair.transfers > 0) return badge('accent', 'Repairing');
  return badge('warn', repair.wait_ms > 0 ? `Starts in ${duration(repair.wait_ms)}` : 'Waiting');
}

function repairCard(status) {
  const { repair, work } = status;
  // A chunk that leaves the backlog by going missing is no progress.
  const left = Math.min(repair.backlog + status.chunks.missing, repair.peak);
  const done = repair.peak ? 1 - left / repair.peak : 1;
  const settled = status.chunks.missing ? 'idle' : 'good';
  return card('repair', 'Repair', repairState(status),
    repair.backlog
      ? h('p.figure', `${Math.floor(done * 100)}%`, h('small', ` done, ${number(left)} of ${count(repair.peak, 'chunk')} to go`))
      : h('p.figure', '0', h('small', ' chunks waiting')),
    bar([[repair.backlog ? 'accent' : settled, done]], 'thick'),
    facts([['Transfers under way', number(repair.transfers)],
      ['Copies made so far', `${number(work.copied_chunks)} (${size(work.copied_bytes)})`],
      ['Faulty copies', `${number(work.faults_found)} found, ${number(work.mended_copies)} mended`]]));
}

function plots(samples) {
  return h('div.row.two',
    card('traffic', 'Traffic', null, plot('traffic', samples, [
      { field: 'write_rate', label: 'Written', tone: 'accent' },
      { field: 'read_rate', label: 'Read', tone: 'second' },
      { field: 'job_rate', label: 'Repair and upkeep', tone: 'third' },
    ], { format: rate, base: 1024, least: 1 << 20 })),
    card('changes', 'Metadata', null, plot('changes', samples, [
      { field: 'change_rate', label: 'Changes', tone: 'accent' },
    ], { format: (value) => `${number(Number(value.toPrecision(3)))}/s`, base: 1000, least: 10 })));
}

function metadataCopy({ copies, behind_ms: behind }) {
  if (copies === 0) return ['It has the only copy of all names. Save that with ', h('code', 'gfsfs backup'), '.'];
  return `Its metadata is also on ${count(copies, 'chunkserver')}, ${behind < 1000 ? 'under 1 s' : duration(behind)} behind.`;
}

function masters(status) {
  if (status.masters.length === 0) {
    return card('masters', 'Masters', null, h('ul.rows', h('li', h('span.grow', location.host), badge('good', 'leader'))),
      h('p.note', 'It has no standby. ', metadataCopy(status.metalog)));
  }
  const newest = Math.max(...status.masters.map((row) => Number(row.position)));
  return card('masters', 'Masters', null, h('ul.rows', status.masters.map((row) => {
    const behind = newest - Number(row.position);
    const tone = { leader: 'good', down: 'bad' }[row.role] || (row.problem ? 'warn' : 'idle');
    return h('li', h('span.grow', name(row.address), row.problem && row.role !== 'down' ? h('small', message(row.problem)) : null),
      h('span.quiet', row.role === 'standby' && (behind ? `${number(behind)} behind` : 'in step')), badge(tone, row.role));
  })));
}

function faults(status) {
  return status.faults.length > 0 && card('faults', 'Faults found lately', 'They may have been mended since',
    table('Faults', ['Found', 'Fault', 'Chunk', 'Chunkserver'], h('tbody', status.faults.slice(-FAULTS_SHOWN).reverse().map((fault) =>
      h('tr', h('td', time(fault.time)), h('td', badge('warn', fault.kind)), h('td.mono', fault.chunk), h('td', name(fault.server)))))));
}

export function overviewPage(state) {
  const { status } = state;
  return [
    headline(state),
    h('div.row.three', capacityCard(status), redundancy(status), repairCard(status)),
    tiers(status),
    plots(state.traffic),
    h('div.row.main-and-side', racksCard(status), h('div.stack', masters(status), mountsCard(state))),
    sitesRow(status),
    faults(status),
  ];
}
