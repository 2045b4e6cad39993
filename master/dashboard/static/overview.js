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
const METALOG_LATE_MS = 5000; // as the master has it

let allProblems = false;

function headline({ status, verdict }) {
  const live = status.servers.filter((row) => row.state === 'live').length;
  const hosts = new Map(status.servers.map(({ server }) => [plain(server.address), server.host]));
  // The master knows servers by address, and the rest of the page by host.
  const linked = (word) => (hosts.get(word) ? [h('a', { href: serverLink(word) }, name(hosts.get(word))), ` (${word})`] : word);
  const item = (text) => h('li', message(text).map((part) => (typeof part === 'string' ? part.split(/(\S+:\d+)/).map(linked) : part)));
  const list = (problems) => h('ul.problems', problems.map(item));
  const shown = PROBLEMS_SHOWN + (status.problems.length === PROBLEMS_SHOWN + 1); // "1 more" would save no line
  const rest = status.problems.slice(shown);
  return h(`section.verdict.${verdict.tone}`, { id: 'verdict' }, h('span.seal', icon(verdict.tone)), h('div',
    h('h1', { tabindex: -1 }, verdict.text),
    h('p', `${number(live)} of ${count(status.servers.length, 'chunkserver')} up · ` +
      `${count(status.chunks.total, 'chunk')} · ${count(status.space.inodes, 'inode')} · copies=${status.copies}`),
    status.problems.length > 0 && list(status.problems.slice(0, shown)),
    rest.length > 0 && h('details', { open: allProblems },
      h('summary', { onclick: () => { allProblems = !allProblems; } }, `${number(rest.length)} more`), list(rest))));
}

function timeUntilFull({ span_ms: span, full_in_ms: left }) {
  if (!span) return ['Time until full', 'Not known yet'];
  return [`Time until full, going by the last ${duration(span)}`, !left || left > FORECAST_MAX_MS ? 'Not filling' : duration(left)];
}

export function capacityCard({ space, chunks, use, cleaning, forecast, servers }) {
  const total = Number(space.total_bytes), free = Number(space.free_bytes);
  const live = Number(chunks.live_bytes), dead = Number(use.dead_bytes), ready = Number(use.ready_bytes);
  const preallocated = Number(space.preallocated_bytes);
  const other = Math.max(total - ready - live - dead - preallocated, 0);
  // Until the master gives up on a server that is down, its free space passes for used.
  const away = other > 0 && servers.some((row) => row.state !== 'live');
  const whole = Math.max(total, live + dead + ready, 1);
  const used = total ? 1 - free / total : 0;
  const tone = fullness(used);
  const parts = [['Live files', use.live_bytes, 'accent'], ['Snapshots', use.snapshot_bytes, 'second'], ['Trash', use.trash_bytes, 'fourth'],
    preallocated > 0 && ['Preallocated', preallocated, 'fifth'],
    [Number(cleaning.reclaim_rate) > 0 ? `Dead, freed at ${rate(cleaning.reclaim_rate)}` : 'Dead, yet to be freed', dead, 'third'],
    [away ? 'Other use, or on servers that are down' : 'Other use of the disks', other, 'idle']].filter(Boolean);
  const share = `${percent(used)} used${away ? ' or down' : ''}`;
  return card('capacity', 'Cluster capacity', tone === 'accent' ? share : badge(tone, share),
    h('p.figure', size(free), h('small', ` free of ${size(total)}`)),
    bar(parts.map(([, bytes, key]) => [key, Number(bytes) / whole]), 'thick'),
    facts([...parts.map(([label, bytes, key]) => [label, size(bytes), key]), timeUntilFull(forecast)]));
}

export function tiersCard({ tiers: rows, placement }) {
  const spilled = Number(placement.spilled_bytes), moving = Number(placement.misplaced_bytes) - spilled;
  const aside = spilled > 0 ? badge('warn', `${size(spilled)} spilled`) : moving > 0 && `${size(moving)} being moved`;
  return rows.length > 0 && card('tiers', 'Capacity by tier', aside || 'Every copy counts here',
    table('Tiers', ['Tier', 'Chunkservers', 'Space used', '>Free', '>Size of the disks'], h('tbody', rows.map((tier) => {
      const used = Number(tier.total_bytes) ? 1 - Number(tier.free_bytes) / Number(tier.total_bytes) : 0;
      const down = tier.servers - tier.live_servers;
      return h('tr', h('td', tier.label ? h('a', { href: serverLink(tier.label) }, h('b', name(tier.label))) : 'No label'),
        h('td', down ? badge('bad', `${number(down)} of ${number(tier.servers)} down`) : `${number(tier.servers)} up`),
        h('td', h('span.gauge', h('b', percent(used)), bar([[fullness(used), used]]), down > 0 && h('small', 'used or down'))),
        h('td.right', size(tier.free_bytes)), h('td.right', size(tier.total_bytes)));
    }))));
}

function whatCanFail({ servers, hosts_can_lose: hosts, racks_can_lose: racks }) {
  if (hosts === 0 || !servers.some((row) => row.server.rack)) return ' can fail';
  return racks ? ` or ${count(racks, 'rack')} can fail` : ' can fail, but no whole rack';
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
  return card('redundancy', 'Chunks by redundancy', status.chunks.encoded > 0 && `${number(status.chunks.encoded)} erasure-coded`,
    h('p.figure', count(status.hosts_can_lose, 'host'), h('small', whatCanFail(status))),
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

function metalogRow({ copies, behind_ms: behind }) {
  const [where, tone, age] = copies === 0 ? [['Save the metadata with ', h('code', 'gfsfs backup')], 'warn', 'none']
    : [`on ${count(copies, 'chunkserver')}`, behind < METALOG_LATE_MS ? 'good' : 'warn', behind < 1000 ? 'up to date' : `${duration(behind)} behind`];
  return h('li', { id: 'metalog' }, h('span.grow', 'Copy of the metadata', h('small', where)), badge(tone, age));
}

function masters(status) {
  if (status.masters.length === 0) {
    return card('masters', 'Masters', 'No standby',
      h('ul.rows', h('li', h('span.grow', location.host), badge('good', 'leader')), metalogRow(status.metalog)));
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
    tiersCard(status),
    plots(state.traffic),
    h('div.row.main-and-side', racksCard(status), h('div.stack', masters(status), mountsCard(state))),
    sitesRow(status),
    faults(status),
  ];
}
