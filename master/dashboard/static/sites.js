// Zones and mirrors: which site could be lost now, and how far the others are behind.
import { h } from './dom.js';
import { count, duration, name, number, size } from './format.js';
import { badge, card } from './parts.js';

function zoneRow(zone) {
  const stake = Number(zone.sole_bytes) > 0 && `, ${size(zone.sole_bytes)} only here`;
  return h('li', h('span.grow', zone.name ? name(zone.name) : 'No zone',
    h('small', `${number(zone.live_servers)} of ${count(zone.servers, 'chunkserver')} up`, stake,
      zone.sole_metalog && ', metalog in no other zone')),
  zone.can_be_lost ? badge('good', 'safe to lose') : badge('warn', 'not safe to lose'));
}

function zonesCard({ zones, placement }) {
  return zones.length > 0 && card('zones', 'Zones', placement.late && badge('bad', 'late'),
    h('ul.rows', zones.map(zoneRow)),
    Number(placement.behind_bytes) > 0 && h('p.note',
      `${size(placement.behind_bytes)} has yet to reach another zone, the oldest for ${duration(placement.behind_ms)}.`));
}

function mirrorState(mirror) {
  if (mirror.late) return badge('bad', 'late');
  if (!mirror.round) return badge('warn', 'first round');
  return mirror.sending ? badge('accent', 'sending') : badge('good', 'complete');
}

function mirrorsCard({ mirrors }) {
  return mirrors.length > 0 && card('mirrors', 'Mirrors', null, h('ul.rows', mirrors.map((mirror) =>
    h('li', h('span.grow', name(mirror.path), h('small', mirror.role === 'source' ? 'to ' : 'from ', name(mirror.peer))),
      h('span.quiet', `${duration(mirror.lag_ms)} behind`), mirrorState(mirror)))));
}

export function sitesRow(status) {
  const cards = [zonesCard(status), mirrorsCard(status)].filter(Boolean);
  return cards.length > 0 && h(cards.length > 1 ? 'div.row.two' : 'div.row', cards);
}
