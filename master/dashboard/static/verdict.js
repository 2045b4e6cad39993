// Whether the data is safe, in one sentence. It never claims more than the status proves.
import { count, number } from './format.js';
import { faultyDisks } from './servers.js';

const have = (chunks) => `${count(chunks, 'chunk')} ${chunks === 1 ? 'has' : 'have'}`;
const are = (many, noun) => `${count(many, noun)} ${many === 1 ? 'is' : 'are'}`;

function otherTrouble(status) {
  const down = status.servers.filter((row) => row.state !== 'live').length;
  const masters = status.masters.filter((row) => row.role === 'down').length;
  const faulty = status.servers.flatMap(faultyDisks).length;
  const slow = status.servers.flatMap((row) => row.disks).filter((disk) => disk.slow).length;
  if (down) return `${are(down, 'chunkserver')} not answering`;
  if (masters) return `${are(masters, 'master')} down`;
  if (faulty) return `${count(faulty, 'disk')} ${faulty === 1 ? 'has' : 'have'} a fault`;
  if (slow) return `${are(slow, 'disk')} slow`;
  return 'the cluster needs attention';
}

// { tone, word, text }: `word` is for the top bar and the tab's title.
export function verdictOf(status) {
  const say = (tone, word, text) => ({ tone, word, text });
  const { missing } = status.chunks;
  const { backlog } = status.repair;
  const bare = status.redundancy[0];
  const hosts = status.hosts_can_lose;
  if (status.servers.length === 0) return say('warn', 'No servers', 'No chunkserver has joined yet, so nothing can be stored.');
  // Servers that have yet to list their chunks may well hold the missing ones.
  const listing = status.servers.some((row) => row.state === 'live' && !row.reported);
  if (missing && listing) return say('warn', 'Checking', `${have(missing)} not been found yet: chunkservers are still listing theirs.`);
  if (missing) return say('bad', 'Data unavailable', `Some data cannot be read: ${have(missing)} no usable copy on the servers that are up.`);
  if (bare && backlog) return say('bad', 'At risk', `Your data is at risk: ${have(bare)} no spare copy.`);
  if (status.counting) return say('idle', 'Checking', 'The master is counting copies, and will know in a moment.');
  if (!status.writable) return say('bad', 'Not writable', 'Your data is readable, but the cluster takes no writes.');
  if (backlog) {
    return say('warn', 'Degraded', `Your data is readable and can lose ${number(hosts)} more ` +
      `host${hosts === 1 ? '' : 's'}, but ${count(backlog, 'chunk')} need${backlog === 1 ? 's' : ''} repair.`);
  }
  if (!status.healthy) return say('warn', 'Needs attention', `Every chunk has all its copies, but ${otherTrouble(status)}.`);
  if (bare) return say('warn', 'No redundancy', `All servers are up, but ${have(bare)} no spare copy, as the policy asks.`);
  if (hosts === 0) return say('warn', 'No redundancy', 'All servers are up, but what is written will have no spare copy.');
  return say('good', 'Safe', `Your data is safe: any ${hosts === 1 ? 'one storage host' : `${hosts} storage hosts`} can fail without loss.`);
}
