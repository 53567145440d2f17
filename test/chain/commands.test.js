import { execFileSync } from 'node:child_process';
import { chmodSync, copyFileSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { createRig } from '@xdpchain/testing';
import { describe, expect, test } from 'vitest';
import { compile, constant, DEBIAN_OBJECTS, marker, portFilter, tailCallDropper } from '../support/programs.js';
import { attached, pings, pins } from '../support/witness.js';

const COMMAND = fileURLToPath(new URL('../../packages/cli/bin/xdpchain.js', import.meta.url));
const [pass, drop] = [constant('XDP_PASS'), constant('XDP_DROP')];

function setUp(context, options) {
  const rig = createRig(context);
  const link = rig.link(options);
  const run = (...args) => link.host.namespace.xdpchain(args);
  const ok = async (...args) => {
    const result = await run(...args);
    expect(result).toMatchObject({ code: 0, stderr: '' });
    return result.stdout;
  };
  const json = async (...args) => JSON.parse(await ok(...args, '--json'));
  return { rig, link, run, ok, json, status: async () => (await json('status', 'eth0')).interfaces[0] };
}

const failure = (code, text, exit = 1) => ({
  code: exit,
  stdout: '',
  stderr: expect.stringMatching(new RegExp(`${text}.*\\[${code}]\n$`, 's')),
});

describe('load, status and unload', () => {
  test('decide real packets, and agree with ip', async (context) => {
    const { rig, link, ok, status } = setUp(context);
    expect(await ok('load', 'eth0', pass, drop, '-P', '20')).toBe('');
    expect(await pings(link)).toBe(false);
    const { id, programs, ...rest } = await status();
    expect(attached(link.host)).toEqual({ mode: 'native', id, name: 'xdpchain' });
    expect(rest).toMatchObject({ name: 'eth0', ifindex: link.host.ifindex, mode: 'native', engine: 'fused' });
    expect(programs).toMatchObject(
      ['xdp_drop', 'xdp_pass'].map((name) => ({ name, priority: 20, placement: 'inline', plugin: null })),
    );

    await ok('load', 'eth0', drop, '--replace', '-A', 'XDP_PASS,drop');
    expect(await pings(link)).toBe(true);
    expect((await status()).programs).toMatchObject([
      { priority: 20, actions: ['XDP_DROP', 'XDP_PASS'] },
      { id: programs[1].id },
    ]);
    await ok('unload', 'eth0', '--id', `${programs[1].id}`);
    await ok('unload', 'eth0', '--name', 'xdp_drop');
    expect([attached(link.host), pins(rig), await pings(link)]).toEqual([undefined, [], true]);
  });

  test("status prints xdp-loader's table", async (context) => {
    const { link, ok, status } = setUp(context);
    const theirs = async () => (await link.host.namespace.run('xdp-loader', ['status'])).stdout;
    expect(await ok('status')).toBe(await theirs());
    await ok('load', 'eth0', pass);
    const [{ id, tag }] = (await status()).programs;
    const row = ` =>              50     xdp_pass                  ${`${id}`.padEnd(4)} ${tag}  XDP_PASS\n`;
    expect(await ok('status', '-v')).toBe(`${(await theirs()).slice(0, -1)}${row}\n`);
  });

  test('choose a program by name or section, and set its globals', async (context) => {
    const { ok, run, status, json } = setUp(context);
    const object = compile(`const volatile int verdict = XDP_PASS;
      SEC("xdp") int first(struct xdp_md *ctx) { return verdict; }
      SEC("xdp_old") int second_with_a_long_name(struct xdp_md *ctx) { return verdict; }`);
    await ok('load', 'eth0', object, '--set', 'verdict=3');
    await ok('load', 'eth0', object, '-s', 'xdp_old');
    await ok('load', 'eth0', object, '-n', 'second_with_a_long_name', '-P', '1');
    expect((await status()).programs.map(({ name }) => name)).toEqual([
      'second_with_a_long_name',
      'first',
      'second_with_a_long_name',
    ]);
    expect(await json('map', 'get', 'eth0', 'first', '.rodata', '0')).toEqual({ key: 0, value: { verdict: 3 } });
    expect(await run('unload', 'eth0', '--name', 'second_with_a_long_name')).toMatchObject(
      failure('MEMBER_AMBIGUOUS', 'by its ID'),
    );
    expect(await run('load', 'eth0', object, '-n', 'third')).toMatchObject(failure('NOT_IN_OBJECT', 'It has: first'));
  });

  test('find the mode themselves, and switch it only with --force', async (context) => {
    const { link, ok, run } = setUp(context);
    await ok('load', 'eth0', pass, '-m', 'skb');
    await ok('load', 'eth0', pass);
    expect(attached(link.host).mode).toBe('skb');
    expect(await run('load', 'eth0', drop, '-m', 'native')).toMatchObject(failure('MODE_CONFLICT', '--force'));
    await ok('load', 'eth0', pass, '-m', 'native', '--force');
    expect(attached(link.host).mode).toBe('native');
    await ok('unload', 'eth0', '-a');
    await ok('load', 'eth0', pass, '-m', 'unspecified');
    expect(attached(link.host).mode).toBe('native');
    expect(await run('load', 'eth0', pass, '-m', 'hw')).toMatchObject({ code: 1 });
    await ok('unload', 'eth0', '-a');
    expect(await run('load', 'eth0', pass, '-m', 'hw')).toMatchObject(failure('MODE_UNSUPPORTED', 'Try --mode native'));
    expect(await run('load', 'lo', pass)).toMatchObject(failure('MODE_UNSUPPORTED', 'Try --mode skb'));
    expect(await run('unload', 'eth0', '-a')).toMatchObject(failure('NO_PROGRAM', 'No XDP program loaded on eth0'));
  });

  test('share maps through --pin-path, and pin nothing without it', async (context) => {
    const { rig, ok, json, run } = setUp(context);
    const [object, pinPath] = [`${DEBIAN_OBJECTS}/xdpfilt_alw_ip.o`, join(rig.bpffs, 'shared', 'maps')];
    await ok('load', 'eth0', object, '--name', 'alone');
    expect(existsSync(join(rig.bpffs, 'filter_ipv4'))).toBe(false);
    for (const name of ['one', 'two']) await ok('load', 'eth0', object, '-p', pinPath, '--name', name);
    const { id } = JSON.parse(execFileSync('bpftool', ['-j', 'map', 'show', 'pinned', join(pinPath, 'filter_ipv4')]));
    const users = (await json('map', 'list', 'eth0')).maps.filter((map) => map.id === id);
    expect(users.map(({ program }) => program)).toEqual(['one', 'two']);
    expect(await run('load', 'eth0', object, '-p', rig.directory)).toMatchObject(failure('BPFFS_MISSING', 'pin path'));
  });

  test('tail calls go on after the command has ended', async (context) => {
    const { link, ok } = setUp(context);
    await ok('load', 'eth0', tailCallDropper());
    await ok('load', 'eth0', pass);
    await ok('clean');
    expect(await pings(link)).toBe(false);
  });

  test('a jumbo MTU takes frags-aware members, and names the one that is not', async (context) => {
    const { link, ok, run, json } = setUp(context, { mtu: 9000 });
    await ok('load', 'eth0', constant('XDP_PASS', 'aware', 'xdp.frags'));
    await ok('stats', 'eth0', '--on');
    const before = attached(link.host);
    expect(await run('load', 'eth0', drop)).toMatchObject(failure('MTU_TOO_LARGE', 'MTU 9000.*xdp_drop'));
    expect([attached(link.host), await pings(link, '-s', '8000')]).toEqual([before, true]);
    expect((await json('stats', 'eth0')).programs[0].verdicts.XDP_PASS.bytes).toBeGreaterThanOrEqual(8042);
  });
});

describe('a foreign program', () => {
  test('is shown, and displaced only with --force', async (context) => {
    const { link, ok, run, status } = setUp(context);
    link.host.namespace.ip('link', 'set', 'dev', 'eth0', 'xdp', 'obj', drop, 'sec', 'xdp');
    const { id } = attached(link.host);
    expect(await status()).toMatchObject({
      engine: 'plain',
      id,
      programs: [{ name: 'xdp_drop', id, placement: null }],
    });
    expect(await run('load', 'eth0', pass)).toMatchObject(failure('FOREIGN_PROGRAM', 'xdp_drop.*--force'));
    expect(attached(link.host).id).toBe(id);
    await ok('load', 'eth0', pass, '--force');
    expect(await pings(link)).toBe(true);
  });

  test('held by a BPF link is displaced too', async (context) => {
    const { rig, link, ok, run } = setUp(context);
    const script = `import { native } from '@xdpchain/native'; import { BpfObject } from '@xdpchain/bpf';
      const program = (await BpfObject.open(process.argv[1]).load()).program('xdp_drop');
      native.objectPin(native.linkCreate(program.descriptor, { target: ${link.host.ifindex}, attachType: 37 }), process.argv[2]);`;
    await link.host.namespace.run(process.execPath, [
      '--input-type=module',
      '-e',
      script,
      drop,
      join(rig.bpffs, 'link'),
    ]);
    expect(await run('load', 'eth0', pass)).toMatchObject(failure('FOREIGN_PROGRAM', '--force'));
    await ok('load', 'eth0', pass, '--force');
    expect(attached(link.host).name).toBe('xdpchain');
  });

  test('is what LIBXDP_SKIP_DISPATCHER attaches', async (context) => {
    const { rig, link, ok } = setUp(context);
    const load = (...objects) =>
      link.host.namespace.xdpchain(['load', 'eth0', ...objects], { env: { LIBXDP_SKIP_DISPATCHER: '1' } });
    expect(await load(pass, drop)).toMatchObject(failure('CHAIN_LIMIT', 'one object'));
    expect(await load(tailCallDropper())).toMatchObject(failure('LOAD_FAILED', 'emptied at exit'));
    expect((await load(drop)).code).toBe(0);
    expect([attached(link.host).name, pins(rig)]).toEqual(['xdp_drop', []]);
    await ok('unload', 'eth0', '-i', `${attached(link.host).id}`);
    expect(attached(link.host)).toBeUndefined();
  });
});

describe('bad input', () => {
  test('gets a sentence with a code, and leaves the chain as it was', async (context) => {
    const { rig, link, ok, run } = setUp(context);
    await ok('load', 'eth0', pass);
    const before = [attached(link.host), pins(rig)];
    const legacyMap =
      compile(`struct { unsigned type, key_size, value_size, max_entries, flags; } old SEC("maps") = { 2, 4, 4, 1 };
      SEC("xdp") int legacy(struct xdp_md *ctx) { return bpf_map_lookup_elem(&old, ctx) != 0; }`);
    const cases = [
      [['load', 'eth0', 'missing.o'], 'FILE_NOT_FOUND', 'no file missing.o'],
      [['load', 'eth0', drop, rig.file('text.o', 'hello')], 'OBJECT_INVALID', 'not a BPF object'],
      [['load', 'eth0', process.execPath], 'OBJECT_INVALID', 'limit of 64 MiB|not a BPF object'],
      [['load', 'eth0', rig.file('cut.o', readFileSync(drop).subarray(0, 200))], 'OBJECT_INVALID', "can't read"],
      [['load', 'eth0', legacyMap], 'OBJECT_OUTDATED', 'bpf_map_def.*SEC\\(".maps"\\)'],
      [
        ['load', 'eth0', compile('int in_text(struct xdp_md *ctx) { return XDP_DROP; }')],
        'OBJECT_OUTDATED',
        'SEC\\("xdp"\\)',
      ],
      [['load', 'eth0', marker(), '--set', 'mark=300'], 'VALUE_INVALID', 'from 0 to 255'],
      [['load', 'eth0', 'nosuch'], 'PLUGIN_NOT_FOUND', 'xdpchain-plugin-nosuch'],
      [['load', 'eth\x1b[2J', pass], 'INTERFACE_NOT_FOUND', 'no interface "eth\\\\x1b\\[2J"'],
      [['status', '--netns', 'nosuch'], 'NAMESPACE_NOT_FOUND', 'nosuch'],
      [['load', 'eth0', pass, '-P', '1x'], 'USAGE', 'whole number', 2],
      [['load', 'eth0', pass, '-A', 'XDP_EAT'], 'USAGE', 'XDP_REDIRECT', 2],
      [['unload', 'eth0'], 'USAGE', '--all', 2],
    ];
    for (const [args, ...expected] of cases) {
      const result = await run(...args);
      expect(result).toMatchObject(failure(expected[0], `(${expected[1]})`, expected[2]));
      expect(result.stderr.trimEnd().split('\n')).toHaveLength(1);
    }
    expect([attached(link.host), pins(rig)]).toEqual(before);
  });

  test('that the verifier refuses is named with its source line, and whole with -v', async (context) => {
    const { rig, run } = setUp(context);
    const careless = compile('SEC("xdp") int careless(struct xdp_md *ctx) {\n  return *(__u8 *)(long)ctx->data;\n}');
    const { stderr } = await run('load', 'eth0', pass, careless);
    expect(stderr).toMatch(/refused careless.*\n {2}at: return \*\(__u8 \*\).*\n {2}invalid access to packet/);
    expect(stderr).not.toMatch(/processed \d+ insns/);
    expect((await run('load', 'eth0', careless, '-v')).stderr).toMatch(/^0: .*processed \d+ insns/ms);
    const futuristic = compile('SEC("xdp") int futuristic(struct xdp_md *ctx) { return ((int (*)(void))9999)(); }');
    expect(await run('load', 'eth0', futuristic)).toMatchObject(
      failure('VERIFIER_REFUSED', 'helper that this kernel lacks'),
    );
    expect(pins(rig)).toEqual([]);
  });

  test('without privileges, only inspect and doctor have anything to say', async (context) => {
    const { rig, link } = setUp(context);
    const powerless = (...args) =>
      link.host.namespace.run('setpriv', [
        '--bounding-set=-all',
        '--inh-caps=-all',
        process.execPath,
        COMMAND,
        ...args,
      ]);
    const copy = rig.file('filter.o', '');
    copyFileSync(`${DEBIAN_OBJECTS}/xdpfilt_alw_ip.o`, copy);
    chmodSync(copy, 0o644);
    expect(await powerless('load', 'eth0', copy)).toMatchObject(failure('PERMISSION_DENIED', 'sudo'));
    expect(await powerless('doctor')).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/error +privileges.*\n.*fix: .*sudo/),
    });
    const { programs, maps } = JSON.parse((await powerless('inspect', copy, '--json')).stdout);
    expect(programs).toMatchObject([
      { name: 'xdpfilt_alw_ip', section: 'xdp', runConfig: { priority: 10, actions: ['XDP_PASS'] } },
    ]);
    expect(maps).toContainEqual({
      name: 'filter_ipv6',
      type: 'percpu_hash',
      keySize: 16,
      valueSize: 8,
      maxEntries: 10000,
      pinned: true,
    });
  });
});

describe('the bpffs', () => {
  test('is mounted where that lasts, and refused inside ip netns exec', async (context) => {
    const { rig, link } = setUp(context);
    const { namespace } = link.host;
    const env = { LIBXDP_BPFFS: join(rig.directory, 'bpf') };
    expect(await namespace.xdpchain(['load', 'eth0', pass], { env })).toMatchObject(
      failure('BPFFS_MISSING', '--netns'),
    );
    expect(attached(link.host)).toBeUndefined();
    execFileSync(process.execPath, [COMMAND, '--netns', namespace.name, 'load', 'eth0', pass], {
      env: { ...process.env, ...env },
    });
    try {
      expect(execFileSync('findmnt', ['-no', 'FSTYPE', env.LIBXDP_BPFFS], { encoding: 'utf8' })).toBe('bpf\n');
      expect((await namespace.xdpchain(['load', 'eth0', drop], { env })).code).toBe(0);
    } finally {
      execFileSync('umount', [env.LIBXDP_BPFFS]);
    }
    // The pins have gone with it.
    expect(await namespace.xdpchain(['load', 'eth0', pass])).toMatchObject(failure('CHAIN_READ_ONLY', '--all --force'));
    expect((await namespace.xdpchain(['unload', 'eth0', '--all', '--force'])).code).toBe(0);
    expect(attached(link.host)).toBeUndefined();
  });

  test("keeps namespaces apart, and clean takes only what doesn't run", async (context) => {
    const { rig, link, ok, status } = setUp(context);
    const other = rig.link({ name: 'eth0' });
    expect(other.host.ifindex).toBe(link.host.ifindex);
    await ok('load', 'eth0', pass, pass);
    await other.host.namespace.xdpchain(['load', 'eth0', tailCallDropper()]);
    const homes = () => pins(rig).filter((pin) => !pin.includes('/'));
    await ok('clean');
    expect(homes()).toHaveLength(2);

    link.host.namespace.ip('link delete eth0');
    link.host.namespace.ip(`link add name eth0 index ${link.host.ifindex} type veth peer name far`);
    expect(await status()).toMatchObject({ engine: null, programs: [] });
    expect(await ok('clean', 'eth0')).toMatch(/^Cleaning up detached XDP program links for eth0\nRemoved/);
    expect([homes().length, await pings(other)]).toEqual([1, false]);

    execFileSync('ip', ['netns', 'delete', other.host.namespace.name]);
    await expect.poll(async () => [await ok('clean'), homes()][1]).toEqual([]);
  });

  test('follows an interface into another namespace', async (context) => {
    const { rig, link, ok } = setUp(context);
    const elsewhere = rig.namespace();
    await ok('load', 'eth0', pass);
    link.host.namespace.ip(`link set eth0 netns ${elsewhere.name}`);
    link.host.namespace.ip(`link add name eth0 index ${link.host.ifindex} type veth peer name far`);
    await ok('load', 'eth0', drop);
    await ok('clean');
    const { stdout } = await elsewhere.xdpchain(['load', 'eth0', pass, '--json']);
    expect(JSON.parse(stdout).interfaces[0].programs).toHaveLength(2);
  });
});

describe('map, stats, features and doctor', () => {
  test('map reads and writes typed entries, which the program obeys', async (context) => {
    const { link, ok, run, json } = setUp(context);
    const extra = `enum colour { RED, GREEN }; struct who { __u8 address[4]; __be16 port; __u16 spare; };
      struct note { enum colour colour; __u64 big; __s16 pair[2]; };
      struct { __uint(type, BPF_MAP_TYPE_HASH); __uint(max_entries, 1); __type(key, struct who); __type(value, struct note); } notes SEC(".maps");`;
    await ok('load', 'eth0', `${DEBIAN_OBJECTS}/xdpfilt_alw_ip.o`, portFilter({ extra }));
    const [filter, notes, key] = [
      ['eth0', 'xdpfilt_alw_ip', 'filter_ipv4'],
      ['eth0', 'port_filter', 'notes'],
      '{address: 192.0.2.1, port: 80}',
    ];
    await ok('map', 'set', ...filter, link.peer.ipv4, '1');
    expect(await pings(link)).toBe(false);
    await ok('map', 'delete', ...filter, link.peer.ipv4);
    expect(await pings(link)).toBe(true);
    expect(await run('map', 'get', ...filter, link.peer.ipv4)).toMatchObject(failure('KEY_NOT_FOUND', 'no key'));

    await ok('map', 'set', ...notes, key, '{colour: GREEN, big: 18446744073709551615}');
    await ok('map', 'set', ...notes, key, '{pair: [-1, 2]}');
    expect(await json('map', 'dump', ...notes)).toEqual({
      key: { address: 'hex:c0000201', port: 80, spare: 0 },
      value: { colour: 'GREEN', big: '18446744073709551615', pair: [-1, 2] },
    });
    expect(await run('map', 'set', ...notes, '{port: 81}', '{}')).toMatchObject(failure('MAP_REFUSED', 'full'));
    expect(await run('map', 'set', ...notes, key, '{colour: BLUE}')).toMatchObject(
      failure('VALUE_INVALID', 'RED, GREEN'),
    );
    expect(await run('map', 'dump', 'eth0', 'port_filter', '../x')).toMatchObject(
      failure('MAP_NOT_FOUND', 'It has: .*notes'),
    );
  });

  test("stats counts from when it is switched on, through other members' changes", async (context) => {
    const { link, ok, json } = setUp(context);
    await ok(
      'load',
      'eth0',
      compile(
        'SEC("xdp") int ipv4(struct xdp_md *ctx) { return ctx->data_end - ctx->data == 98 ? XDP_DROP : XDP_PASS; }',
      ),
    );
    expect(await ok('stats', 'eth0')).toMatch(/Counters are off.*--on/);
    await ok('stats', 'eth0', '--on');
    await pings(link);
    await ok('load', 'eth0', pass, '-P', '1');
    await pings(link);
    expect(await ok('stats', 'eth0')).toMatch(/^ipv4 +\d+ +XDP_DROP +2 +196$/m);
    expect(await json('stats', 'eth0', '--off')).toEqual({ interface: 'eth0', counters: false, programs: [] });
  });

  test('features follows the driver, and doctor gives fixes', async (context) => {
    const { link, ok, json } = setUp(context, { mtu: 9000 });
    expect(await ok('features', 'eth0')).toMatch(
      /^NETDEV_XDP_ACT_BASIC:\t\tyes\nNETDEV_XDP_ACT_REDIRECT:\tyes\nNETDEV_XDP_ACT_NDO_XMIT:\tyes\n/,
    );
    await link.peer.namespace.run('ethtool', ['-K', 'eth0', 'gro', 'off']);
    expect((await json('features', 'eth0')).features).toMatchObject({ NDO_XMIT: false, HW_OFFLOAD: false });
    const { findings } = await json('doctor', 'eth0');
    expect(findings).toContainEqual(
      expect.objectContaining({ check: 'mtu', level: 'warning', fix: expect.stringContaining('xdp.frags') }),
    );
    expect(findings).toContainEqual(
      expect.objectContaining({ check: 'offloads', fix: expect.stringContaining('gro on') }),
    );
    expect(findings.filter(({ level, fix }) => level !== 'ok' && !fix)).toEqual([]);
    expect((await json('doctor', 'lo')).findings).toContainEqual(
      expect.objectContaining({ check: 'driver', level: 'warning' }),
    );
  });
});
