import { XdpchainError } from '../errors.js';

const LOOPBACK = '127.0.0.1';
const MAX_PORT = 65_535;

export interface ListenAddress {
  host: string;
  port: number;
}

/** Takes `PORT`, `:PORT`, `HOST:PORT` or `[IPV6]:PORT`. Without a host, the address is loopback. */
export function parseListenAddress(text: string): ListenAddress {
  const [, bracketed, plain, port] = /^(?:(?:\[([^\]]+)\]|([^:[\]\s]*)):)?(\d{1,5})$/.exec(text.trim()) ?? [];
  if (port === undefined || Number(port) > MAX_PORT) {
    throw new XdpchainError('USAGE', `Give PORT, HOST:PORT or [IPV6]:PORT, with a port up to ${MAX_PORT}.`);
  }
  return { host: bracketed ?? (plain || LOOPBACK), port: Number(port) };
}

export const formatListenAddress = ({ host, port }: ListenAddress): string =>
  host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
