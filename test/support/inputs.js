/** Inputs that the repository doesn't carry. A test that needs one skips, naming it, where it is absent. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { needsFile } from '@xdpchain/testing';

const DATA = process.env.XDPCHAIN_TEST_DATA ?? fileURLToPath(new URL('../../../shared/data', import.meta.url));

/** A public address list or capture, such as `captures/ssh.pcap`. */
export function dataFile(context, path) {
  return needsFile(context, join(DATA, path), `${path} in XDPCHAIN_TEST_DATA`);
}

/** A program of xdp-tools 1.6, from XDP_TOOLS_DIR: its built source tree, or a folder of its binaries. */
export function findXdpTool(name) {
  const folder = process.env.XDP_TOOLS_DIR;
  return folder
    ? [join(folder, name.replace('xdpdump', 'xdp-dump'), name), join(folder, name)].find(existsSync)
    : undefined;
}

export function xdpTool(context, name) {
  return needsFile(context, findXdpTool(name), `${name} 1.6 in XDP_TOOLS_DIR`);
}
