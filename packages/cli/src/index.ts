import { runPlainStatus } from './quick-status.js';

const words = process.argv.slice(2);
try {
  process.exitCode = (await runPlainStatus(words)) ?? (await (await import('./main.js')).main(words));
} catch (error) {
  process.exitCode = await (await import('./output.js')).reportFailure(error, words);
}
