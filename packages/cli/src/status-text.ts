import type { InterfaceStatus, StatusOptions } from '@xdpchain/core';
import { printable, readStatus } from '@xdpchain/core/internal/status';

const WIDTHS = [16, 5, 17, 8, 4, 17];
const RULE = '-'.repeat(86);

const row = (...cells: (string | number)[]) =>
  cells.map((cell, at) => printable(String(cell)).padEnd(WIDTHS[at] ?? 0)).join(' ');

function rowsOf({
  name,
  mode,
  id,
  programName,
  tag,
  engine,
  programs,
  offloaded,
  readOnly,
}: InterfaceStatus): string[] {
  if (id === null) return [`${row(name, '')} <No XDP program loaded!>`];
  const members = engine === 'plain' ? [] : programs;
  return [
    ...(offloaded ? [row(name, '', offloaded.name, 'hw', offloaded.id, offloaded.tag)] : []),
    row(name, '', programName ?? '', mode ?? '', id, tag ?? ''),
    ...members.map((member) =>
      row(
        ' =>',
        member.priority ?? '',
        ` ${member.name}`,
        '',
        member.id,
        member.tag,
        `${member.actions}${member.observer ? ' (observer)' : ''}`,
      ),
    ),
    ...(readOnly ? [` (read-only: ${printable(readOnly)})`] : []),
  ];
}

/** xdp-loader's table, or JSON. */
export function statusText(options: StatusOptions, json: boolean): string {
  const interfaces = readStatus(options);
  if (json) return JSON.stringify({ interfaces });
  const header = row('Interface', 'Prio', 'Program name', 'Mode', 'ID', 'Tag', 'Chain actions');
  return ['CURRENT XDP PROGRAM STATUS:', '', header, RULE, ...interfaces.flatMap(rowsOf), ''].join('\n');
}
