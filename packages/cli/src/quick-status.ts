/** Monitors run `status` often, so its usual forms skip the parser and everything else that it doesn't need. */
export async function runPlainStatus([command, ...rest]: string[]): Promise<number | undefined> {
  if (command !== 'status') return undefined;
  const netnsAt = rest.indexOf('--netns');
  const [, netns] = netnsAt < 0 ? [] : rest.splice(netnsAt, 2);
  const names = rest.filter((word) => word !== '--json');
  if (names.length > 1 || names[0]?.startsWith('-') || (netnsAt >= 0 && netns === undefined)) return undefined;
  const { statusText } = await import('./status-text.js');
  process.stdout.write(`${statusText({ netns, interface: names[0] }, rest.includes('--json'))}\n`);
  return 0;
}
