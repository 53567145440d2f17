import type { Reader } from '../events/reader.js';
import { FileOutput, type Output } from './output.js';
import { PcapngEncoder } from './pcapng.js';

/** Writes the reader's events as pcapng, until it ends or the output closes. */
export async function writeCapture(reader: Reader, output: Output, onStarted?: () => void): Promise<void> {
  const encoder = new PcapngEncoder(reader.names);
  const file = output instanceof FileOutput ? output : undefined;
  const sizeLimit = file?.rotation.rotateSize ?? Number.POSITIVE_INFINITY;
  let fileIsEmpty = true;

  const startFile = (): boolean | Promise<boolean> => {
    file?.startFile();
    fileIsEmpty = true;
    encoder.encodeHeader(reader.ifindex);
    return output.write(encoder.bytes);
  };

  const writeRecords = async (count: number): Promise<boolean> => {
    const sizeBefore = file?.size ?? 0;
    try {
      if (!(await output.write(encoder.bytes))) return false;
    } catch (error) {
      if (!file) throw error;
      // A full disk takes a part. Cutting the torn block off leaves a file that can be read to its end.
      const whole = encoder.wholeRecordsIn(file.size - sizeBefore);
      reader.deliver(whole.records);
      file.truncate(sizeBefore + whole.size);
      throw error;
    }
    reader.deliver(count);
    fileIsEmpty = false;
    return true;
  };

  if (!(await startFile())) return;
  onStarted?.();
  while (await reader.next()) {
    for (let done = 0; done < reader.batch.count; ) {
      if (encoder.full) await startFile();
      const count = encoder.encode(reader.batch, done, sizeLimit - (file?.size ?? 0), fileIsEmpty);
      if (!(await writeRecords(count))) return;
      done += count;
    }
  }
}
