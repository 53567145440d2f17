/** Making `process.stdout` takes several milliseconds, so only output that one write can't deliver goes through it. */
async function print(text: string): Promise<void> {
  let rest = Buffer.from(text);
  try {
    rest = rest.subarray(process.getBuiltinModule('node:fs').writeSync(1, rest));
  } catch {
    // The stream waits for a full pipe, and reports any other failure.
  }
  if (rest.length === 0) return;
  (await import('./output.js')).watchOutput();
  process.stdout.write(rest);
}

/** Monitors run `status` often, so its usual forms skip the parser and everything else that it doesn't need. */
export async function runPlainStatus([command, ...rest]: string[]): Promise<number | undefined> {
  if (command !== 'status') return undefined;
  const netnsAt = rest.indexOf('--netns');
  const [, netns] = netnsAt < 0 ? [] : rest.splice(netnsAt, 2);
  const names = rest.filter((word) => word !== '--json');
  if (names.length > 1 || names[0]?.startsWith('-') || (netnsAt >= 0 && netns === undefined)) return undefined;
  const { statusText } = await import('./status-text.js');
  await print(`${statusText({ netns, interface: names[0] }, rest.includes('--json'))}\n`);
  return 0;
}
