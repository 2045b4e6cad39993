// What the pages about files share. A path is a list of names in the API's form.
import { call, claimsOf } from './api.js';

const KINDS = { 0o040000: 'directory', 0o100000: 'file', 0o120000: 'symlink' };
const LETTERS = { 0o040000: 'd', 0o120000: 'l', 0o010000: 'p', 0o020000: 'c', 0o060000: 'b', 0o140000: 's' };

export const kindOf = (mode) => KINDS[mode & 0o170000] || 'special';
export const pathLink = (path, page = 'files') => `#/${page}/${path.map(encodeURIComponent).join('/')}`;
export const namesOf = (text) => text.split('/').filter(Boolean);
export const ownerOf = (attr) => `${attr.uid || 0}:${attr.gid || 0}`; // views leave out what is 0

// Below the token's subtree, a path is walked from that inode, which may have been moved since.
export function fromHome(path) {
  const claims = claimsOf();
  const home = namesOf(claims.path || '');
  const inside = home.every((each, index) => each === path[index]);
  return inside ? { ino: claims.subtree, path: path.slice(home.length).join('/') } : { path: `/${path.join('/')}` };
}

// The inode at `path`. If that is a symlink, it is not followed.
export async function resolve(path) {
  if (path.length > namesOf(claimsOf().path || '').length) {
    const last = await call('resolve', fromHome(path.slice(0, -1)))
      .then(({ inodes }) => call('lookup', { ino: inodes[0].attr.ino, name: path[path.length - 1] })).catch(() => ({}));
    if (last.entries) return last.inodes[1];
  }
  return (await call('resolve', fromHome(path))).inodes[0];
}

// As ls -l writes it.
export function modeOf({ mode }) {
  const letters = [...'rwxrwxrwx'].map((letter, index) => (mode & (0o400 >> index) ? letter : '-'));
  for (const [bit, index, letter] of [[0o4000, 2, 's'], [0o2000, 5, 's'], [0o1000, 8, 't']]) {
    if (mode & bit) letters[index] = letters[index] === 'x' ? letter : letter.toUpperCase();
  }
  return (LETTERS[mode & 0o170000] || '-') + letters.join('');
}
