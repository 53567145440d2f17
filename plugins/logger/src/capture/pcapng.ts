/** Encodes ring records as pcapng, little-endian like the records, without making an object for any packet. */
import { type Batch, OVERRUN_WORDS } from '../events/batch.js';
import { wallClockOffset } from '../events/clock.js';
import type { Names } from '../events/names.js';
import * as layout from '../events/record.js';

const { TIME_LOW, TIME_HIGH, IFINDEX, QUEUE, VERDICT, MEMBER_KEY, ENTRY_LENGTH, EXIT_LENGTH, HEADER_WORDS } = layout;
const { frameWords, MAX_SNAPLEN, verdictName } = layout;

const [SECTION_HEADER, INTERFACE_DESCRIPTION, ENHANCED_PACKET] = [0x0a0d0d0a, 1, 6];
const [BYTE_ORDER_MAGIC, VERSION_1_0, LINKTYPE_ETHERNET] = [0x1a2b3c4d, 1, 1];
const [COMMENT, SHB_USERAPPL, IF_NAME, IF_TSRESOL] = [1, 4, 2, 9];
const [EPB_PACKETID, EPB_QUEUE, EPB_VERDICT] = [5, 6, 7];
const [NANOSECONDS, XDP_VERDICT_TYPE] = [9, 2];

const BUFFER_WORDS = 2 ** 19;
/** More than the blocks of any one record take. */
const RECORD_ROOM_WORDS = 2 ** 16;
/** Above this, one native copy is faster than a loop. */
const LONGEST_LOOP_WORDS = 48;
/** A member may return any number, so the cache of options needs a bound. */
const MAX_OUTCOMES = 1024;

const wordsOf = (bytes: Buffer): Uint32Array => new Uint32Array(new Uint8Array(bytes).buffer);

/** Goes up to `OVERRUN_WORDS` too far on both sides, which is faster than stopping exactly. */
function copyWords(from: Uint32Array, start: number, to: Uint32Array, at: number, count: number): void {
  for (let source = start, target = at, end = start + count; source < end; source += 4, target += 4) {
    to[target] = from[source] as number;
    to[target + 1] = from[source + 1] as number;
    to[target + 2] = from[source + 2] as number;
    to[target + 3] = from[source + 3] as number;
  }
}

function option(code: number, value: Buffer): Buffer {
  const header = Buffer.from(Uint16Array.of(code, value.length).buffer);
  return Buffer.concat([header, value], 4 + Math.ceil(value.length / 4) * 4);
}

function block(type: number, fields: number[], options: Buffer[]): Uint32Array {
  const body = [...fields, ...wordsOf(Buffer.concat(options)), 0];
  const length = (body.length + 3) * 4;
  return Uint32Array.of(type, length, ...body, length);
}

/** The options that all packets with one verdict and deciding member share. */
interface Outcome {
  verdict: number;
  memberKey: number;
  atEntry: Uint32Array;
  atExit: Uint32Array;
}

export class PcapngEncoder {
  readonly #words = new Uint32Array(BUFFER_WORDS);
  readonly #interfaceIds = new Map<number, number>();
  readonly #outcomes = new Map<number, Map<number, Outcome>>();
  #outcomeCount = 0;
  #end = 0;
  #packetId = 0;
  /** Where in the buffer each encoded record ends, in bytes. */
  readonly #recordEnds = new Uint32Array(BUFFER_WORDS / 8);
  #records = 0;
  /** A record did not fit, so the file takes no more. */
  full = false;

  constructor(private readonly names: Names) {}

  /** What the last call encoded. The next call overwrites it. */
  get bytes(): Buffer {
    return Buffer.from(this.#words.buffer, 0, this.#end * 4);
  }

  /** The whole records, and their size, in the first `length` of `bytes`. */
  wholeRecordsIn(length: number): { records: number; size: number } {
    const records = this.#recordEnds.subarray(0, this.#records).findLastIndex((end) => end <= length) + 1;
    return { records, size: this.#recordEnds[records - 1] ?? 0 };
  }

  /** Starts a file. It describes an interface at once, since tcpdump refuses a file without one. */
  encodeHeader(ifindex: number): void {
    this.#end = this.#records = 0;
    this.full = false;
    this.#interfaceIds.clear();
    const application = option(SHB_USERAPPL, Buffer.from('xdpchain'));
    this.#append(block(SECTION_HEADER, [BYTE_ORDER_MAGIC, VERSION_1_0, -1, -1], [application]));
    this.#interfaceId(ifindex);
  }

  /**
   * Encodes records from `first` on, while they fit in `room` bytes, and returns how many it took.
   * With `atLeastOne`, the first is taken however large it is.
   */
  encode(batch: Batch, first: number, room: number, atLeastOne: boolean): number {
    const { words, starts, count } = batch;
    const offset = wallClockOffset();
    const [offsetHigh, offsetLow] = [Number(offset >> 32n), Number(offset & 0xffffffffn)];
    let [ifindex, interfaceId] = [-1, 0];
    let outcome: Outcome | undefined;
    let records = 0;
    this.#end = 0;
    for (let index = first; index < count && this.#end + RECORD_ROOM_WORDS < BUFFER_WORDS; index++) {
      const at = starts[index] as number;
      const before = this.#end;
      if (words[at + IFINDEX] !== ifindex) {
        ifindex = words[at + IFINDEX] as number;
        interfaceId = this.#interfaceId(ifindex);
      }
      const verdict = words[at + VERDICT] as number;
      const memberKey = words[at + MEMBER_KEY] as number;
      if (outcome?.verdict !== verdict || outcome.memberKey !== memberKey) outcome = this.#outcome(verdict, memberKey);
      const low = (words[at + TIME_LOW] as number) + offsetLow;
      const high = (words[at + TIME_HIGH] as number) + offsetHigh + (low > 0xffffffff ? 1 : 0);
      this.#packetId++;
      if (words[at + ENTRY_LENGTH]) this.#packet(words, at, ENTRY_LENGTH, interfaceId, high, low | 0, outcome.atEntry);
      if (words[at + EXIT_LENGTH]) this.#packet(words, at, EXIT_LENGTH, interfaceId, high, low | 0, outcome.atExit);
      if (this.#end * 4 > room && (records > 0 || !atLeastOne)) {
        // An interface block may go too; the next file describes its interfaces anew.
        this.#end = before;
        this.#packetId--;
        this.full = true;
        break;
      }
      this.#recordEnds[records++] = this.#end * 4;
    }
    this.#records = records;
    return records;
  }

  #packet(
    from: Uint32Array,
    record: number,
    lengthField: number,
    interfaceId: number,
    timeHigh: number,
    timeLow: number,
    options: Uint32Array,
  ): void {
    const to = this.#words;
    const start = this.#end;
    const captured = from[record + lengthField + 1] as number;
    const skipped = lengthField === EXIT_LENGTH ? frameWords(from[record + ENTRY_LENGTH + 1] as number) : 0;
    const frame = record + HEADER_WORDS + skipped;
    const size = (captured + 3) >>> 2;
    to[start] = ENHANCED_PACKET;
    to[start + 2] = interfaceId;
    to[start + 3] = timeHigh;
    to[start + 4] = timeLow;
    to[start + 5] = captured;
    to[start + 6] = from[record + lengthField] as number;
    let at = start + 7;
    if (size > LONGEST_LOOP_WORDS) to.set(from.subarray(frame, frame + size), at);
    else copyWords(from, frame, to, at, size);
    at += size;
    // The ring's padding holds bytes of earlier packets.
    if (captured & 3) (to[at - 1] as number) &= (1 << ((captured & 3) * 8)) - 1;
    copyWords(options, 0, to, at, options.length - OVERRUN_WORDS);
    at += options.length - OVERRUN_WORDS;
    to[at++] = EPB_QUEUE | (4 << 16);
    to[at++] = from[record + QUEUE] as number;
    if (from[record + ENTRY_LENGTH] && from[record + EXIT_LENGTH]) {
      to[at++] = EPB_PACKETID | (8 << 16);
      to[at++] = this.#packetId;
      to[at++] = this.#packetId / 2 ** 32;
    }
    to[at++] = 0;
    to[at] = to[start + 1] = (at + 1 - start) * 4;
    this.#end = at + 1;
  }

  #append(words: Uint32Array): void {
    this.#words.set(words, this.#end);
    this.#end += words.length;
  }

  #interfaceId(ifindex: number): number {
    const known = this.#interfaceIds.get(ifindex);
    if (known !== undefined) return known;
    const name = option(IF_NAME, Buffer.from(this.names.interface(ifindex)));
    const resolution = option(IF_TSRESOL, Buffer.of(NANOSECONDS));
    this.#append(block(INTERFACE_DESCRIPTION, [LINKTYPE_ETHERNET, MAX_SNAPLEN], [name, resolution]));
    this.#interfaceIds.set(ifindex, this.#interfaceIds.size);
    return this.#interfaceIds.size - 1;
  }

  #outcome(verdict: number, memberKey: number): Outcome {
    const known = this.#outcomes.get(memberKey)?.get(verdict);
    if (known) return known;
    if (++this.#outcomeCount % MAX_OUTCOMES === 0) this.#outcomes.clear();
    const name = verdictName(verdict, memberKey);
    const member = this.names.member(memberKey);
    const value = Buffer.alloc(9, 0).fill(XDP_VERDICT_TYPE, 0, 1);
    value.writeUInt32LE(verdict, 1);
    const text = `${name ?? 'verdict unknown'}${member === null ? '' : ` by ${member}`}`;
    const [atEntry, atExit] = ['entry', 'exit'].map((point) => {
      const comment = option(COMMENT, Buffer.from(`${text} @${point}`));
      const verdictOption = name === null ? [] : [option(EPB_VERDICT, value)];
      return wordsOf(Buffer.concat([comment, ...verdictOption, Buffer.alloc(OVERRUN_WORDS * 4)]));
    }) as [Uint32Array, Uint32Array];
    const outcome = { verdict, memberKey, atEntry, atExit };
    this.#outcomes.set(memberKey, (this.#outcomes.get(memberKey) ?? new Map()).set(verdict, outcome));
    return outcome;
  }
}
