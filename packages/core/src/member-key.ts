/** What observers read as `member_key` for a member of this name: its 32-bit FNV-1a hash, and never 0. */
export function memberKey(name: string): number {
  const hash = Buffer.from(name).reduce((sum, byte) => Math.imul(sum ^ byte, 0x0100_0193), 0x811c_9dc5);
  return hash >>> 0 || 1;
}
