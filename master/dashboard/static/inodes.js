// What the pages about files share. A path is a list of names in the API's form.

const KINDS = { 0o040000: 'directory', 0o100000: 'file', 0o120000: 'symlink' };
const LETTERS = { 0o040000: 'd', 0o120000: 'l', 0o010000: 'p', 0o020000: 'c', 0o060000: 'b', 0o140000: 's' };

export const kindOf = (mode) => KINDS[mode & 0o170000] || 'special';
export const pathLink = (path) => `#/files/${path.map(encodeURIComponent).join('/')}`;
export const namesOf = (text) => text.split('/').filter(Boolean);
export const ownerOf = (attr) => `${attr.uid || 0}:${attr.gid || 0}`; // views leave out what is 0

// As ls -l writes it.
export function modeOf({ mode }) {
  const letters = [...'rwxrwxrwx'].map((letter, index) => (mode & (0o400 >> index) ? letter : '-'));
  for (const [bit, index, letter] of [[0o4000, 2, 's'], [0o2000, 5, 's'], [0o1000, 8, 't']]) {
    if (mode & bit) letters[index] = letters[index] === 'x' ? letter : letter.toUpperCase();
  }
  return (LETTERS[mode & 0o170000] || '-') + letters.join('');
}
