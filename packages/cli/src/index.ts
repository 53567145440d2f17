import { reportFailure, watchOutput } from './output.js';
import { runPlainStatus } from './quick-status.js';

const words = process.argv.slice(2);
watchOutput();
try {
  process.exitCode = (await runPlainStatus(words)) ?? (await (await import('./main.js')).main(words));
} catch (error) {
  process.exitCode = await reportFailure(error, words);
}
