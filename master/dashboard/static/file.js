// One file: its attributes, and where its chunks are.
import { call } from './api.js';
import { h } from './dom.js';
import { count, name, number, plain, size, time } from './format.js';
import { kindOf, modeOf, ownerOf } from './inodes.js';
import { badge, card, empty, facts, table } from './parts.js';
import { rackOf, serverLink } from './servers.js';

const PAGE_EXTENTS = 256;
const FILE_SIZE_MAX = 2n ** 62n;

export async function loadFile({ ino }, from) {
  const [view, policy] = await Promise.all([
    call('extents', { ino, from, limit: PAGE_EXTENTS }),
    call('policy', { ino }).catch(() => ({})), // a file in a snapshot has none to ask for
  ]);
  const { extents = [], mapped_to: end } = view.inodes[0];
  const { chunks = [], servers = [] } = view.map || {};
  const used = new Map(); // by chunk, in the order in which the file first uses them
  for (const { chunk, offset = 0, length } of extents) {
    const use = used.get(chunk) || { chunk, offset, bytes: 0, extents: 0 };
    used.set(chunk, { ...use, bytes: use.bytes + Number(length), extents: use.extents + 1 });
  }
  return {
    used: [...used.values()],
    locations: new Map(chunks.map((location) => [location.chunk, location])),
    servers: new Map(servers.map((server) => [server.id, server])),
    policy: policy.policy,
    next: end < FILE_SIZE_MAX ? end : undefined,
  };
}

function serverChip(server, isUp, prefix) {
  const place = rackOf({ server });
  return h(`a.chip.${isUp(server.id) ? 'good' : 'bad'}`, { href: serverLink(server.address), title: plain(server.address) },
    prefix && h('span.quiet', prefix), name(server.host || server.address), place && h('span.quiet', name(place)),
    !isUp(server.id) && h('b', 'down'));
}

// [the badge for its redundancy, a chip for each holder]
function placementOf(content, chunk, isUp) {
  const holdersOf = (id) => ((content.locations.get(id) || {}).servers || []).map((each) => content.servers.get(each)).filter(Boolean);
  const location = content.locations.get(chunk) || {};
  const { fragments } = location, coding = location.coding || location.stored_coding;
  if (coding) {
    const data = Math.floor(coding / 100);
    const up = fragments.filter((id) => holdersOf(id).some((server) => isUp(server.id))).length;
    const tone = up === fragments.length ? 'good' : 'warn';
    return [badge(up <= data ? 'bad' : tone, `${up} of ${data}+${coding % 100} fragments`), fragments.map((id, index) => {
      const label = index < data ? `data ${index + 1}` : `parity ${index - data + 1}`;
      return holdersOf(id).length ? holdersOf(id).map((server) => serverChip(server, isUp, label))
        : h('span.chip.bad', h('span.quiet', label), h('b', 'missing'));
    })];
  }
  const holders = holdersOf(chunk);
  const up = holders.filter((server) => isUp(server.id)).length;
  // Until they are encoded, the bytes of ec=K+M have M + 1 copies.
  const [, copies, parity] = /^copies=(\d+)|\+(\d+)$/.exec(content.policy || '') || [];
  const wanted = Number(copies || (parity ? Number(parity) + 1 : Math.max(holders.length, 1)));
  const tone = up <= 1 ? 'bad' : 'warn';
  return [up >= wanted ? badge('good', `${up} ${up === 1 ? 'copy' : 'copies'}`) : badge(tone, `${up} of ${wanted} copies`),
    holders.map((server) => serverChip(server, isUp))];
}

function chunksCard(place, status, pager) {
  const { content } = place;
  const states = new Map((status ? status.servers : []).map((row) => [row.server.id, row.state]));
  const isUp = (id) => (states.has(id) ? states.get(id) === 'live' : !content.servers.get(id).suspect);
  const part = pager ? `, page ${number(content.page)}` : '';
  return card('chunks', 'Where its bytes are', [`${count(content.used.length, 'chunk')}${part}`, pager],
    content.used.length === 0 ? empty(place.inode.attr.size ? 'It is all holes here, which take no room.' : 'The file is empty.')
      : table('Chunks', ['Chunk', '>From offset', '>Bytes of this file', 'Redundancy', 'Chunkservers'], h('tbody', content.used.map((use) => {
        const [redundancy, chips] = placementOf(content, use.chunk, isUp);
        return h('tr', h('td.mono', use.chunk), h('td.right', number(use.offset)),
          h('td.right', size(use.bytes), use.extents > 1 && h('small', count(use.extents, 'extent'))),
          h('td', redundancy), h('td', h('div.chips', chips)));
      }))));
}

export function fileView(place, status, pager) {
  const { attr } = place.inode;
  const regular = kindOf(attr.mode) === 'file';
  return [
    h('section.card', { id: 'attributes' }, facts([
      regular && ['Size', h('span', { title: count(attr.size || 0, 'byte') }, size(attr.size || 0))],
      regular && place.content.policy && ['Policy', place.content.policy],
      kindOf(attr.mode) === 'symlink' && ['Symbolic link to', name(place.inode.target)],
      ['Modified', time(attr.mtime)], ['Mode', h('span.mono', modeOf(attr))], ['Owner', ownerOf(attr)],
      ['Links', number(attr.nlink || 0)], ['Inode', String(attr.ino)],
    ])),
    regular && chunksCard(place, status, pager),
    regular && h('p.note', 'These are the copies that the master knows of. ', h('code', 'gfsfs fsck'), ' reads and checks them.'),
  ];
}
