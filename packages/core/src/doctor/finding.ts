import type { Finding } from '../model.js';

export const fine = (check: string, message: string): Finding => ({ check, level: 'ok', message });
export const warning = (check: string, message: string, fix: string): Finding => ({
  check,
  level: 'warning',
  message,
  fix,
});
export const problem = (check: string, message: string, fix: string): Finding => ({
  check,
  level: 'error',
  message,
  fix,
});
