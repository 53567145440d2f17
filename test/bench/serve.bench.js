/** What `serve` costs while it idles and reloads, and how `apply` and `status` grow with the number of interfaces. */
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { elapsed, interleave, median, report } from '../support/bench.js';
import { configuredLink, firewall, request, startServe } from '../support/configured.js';

const RELOADS = 1000;
/** Every reload reads and plans everything. One in this many also replaces the firewall and the balancer. */
const CHANGE_EVERY = Number(process.env.CHANGE_EVERY ?? 4);
const IDLE_SECONDS = 30;

const residentMiB = (pid) => Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024;
const descriptors = (pid) => readdirSync(`/proc/${pid}/fd`).length;

function cpuNanoseconds(pid) {
  const ofThread = (thread) => Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10);
  return readdirSync(`/proc/${pid}/task`).reduce((sum, thread) => sum + ofThread(thread), 0);
}

async function reportIdle(when, pid) {
  await sleep(2000);
  const before = cpuNanoseconds(pid);
  const milliseconds = await elapsed(() => sleep(IDLE_SECONDS * 1000));
  const percent = (cpuNanoseconds(pid) - before) / milliseconds / 1e4;
  report(`serve with four plugins, idle ${when}, share of a core`, percent, { unit: '%', atMost: 1 });
  report(`serve with four plugins, idle ${when}, resident memory`, residentMiB(pid), { unit: 'MiB', atMost: 120 });
}

function allPlugins({ peer }, version) {
  const backends = [{ address: peer.ipv4, weight: 1 + (version % 5) }];
  return [
    firewall({ blocklists: ['drop.txt'], rules: [{ action: 'drop', proto: 'tcp', dport: 1000 + version }] }),
    {
      plugin: 'balancer',
      options: {
        services: [{ vip: '192.0.2.80', port: 443, proto: 'tcp', mode: 'l2', health: { type: 'tcp' }, backends }],
      },
    },
    { plugin: 'logger', options: { collect: 'protocols' } },
    { plugin: 'bench', priority: 90, options: { mode: 'pass' } },
  ];
}

async function benchServe() {
  const link = configuredLink();
  (await link.peer.namespace.listen(link.peer.ipv4, 443)).on('connection', (socket) =>
    socket.on('error', () => {}).resume(),
  );
  link.save('drop.txt', Array.from({ length: 1000 }, (_, n) => `198.18.${n >> 6}.${(n & 63) * 3}\n`).join(''));
  link.configure(allPlugins(link, 0));
  const serve = await startServe(link);
  const { pid } = serve.child;
  await request(link.namespace, '/metrics');
  await reportIdle('at start', pid);

  const descriptorsBefore = descriptors(pid);
  const memory = [];
  const milliseconds = await elapsed(async () => {
    for (let reload = 1; reload <= RELOADS; reload++) {
      if (reload % CHANGE_EVERY === 0) link.configure(allPlugins(link, reload));
      serve.stderr = '';
      serve.child.kill('SIGHUP');
      await serve.waitFor(/"reason":"SIGHUP"/);
      if (serve.stderr.includes('The reload failed')) throw new Error(serve.stderr);
      memory.push(residentMiB(pid));
    }
  });
  const [early, late] = [median(memory.slice(200, 400)), median(memory.slice(-200))];
  const detail = `${early.toFixed(0)} then ${late.toFixed(0)} MiB, peak ${Math.max(...memory).toFixed(0)}`;
  report('Memory in the last 200 of 1,000 reloads against the second 200', late / early, { atMost: 1.05, detail });
  report('Mean time of a reload', milliseconds / RELOADS, {
    unit: 'ms',
    detail: `one in ${CHANGE_EVERY} changes the chain`,
  });
  await reportIdle('after 1,000 reloads', pid);
  report('Descriptors gained over 1,000 reloads', descriptors(pid) - descriptorsBefore, {
    unit: 'descriptors',
    atMost: 0,
  });
  await serve.stop();
  link.rig.close();
}

function manyInterfaces(count) {
  const link = configuredLink();
  const names = Array.from({ length: count }, (_, index) => `many${index}`);
  const far = link.peer.namespace.name;
  const input = names.map((name) => `link add ${name} type veth peer name ${name} netns ${far}\n`).join('');
  execFileSync('ip', ['-n', link.namespace.name, '-batch', '-'], { input });
  let version = 0;
  const change = () => {
    const rules = [{ action: 'drop', proto: 'tcp', dport: 1000 + version++ }];
    link.write(Object.fromEntries(names.map((name) => [name, { programs: [firewall({ rules })] }])));
    return elapsed(link.apply);
  };
  return { rig: link.rig, change, same: () => elapsed(link.apply), status: () => elapsed(() => link.json('status')) };
}

async function benchGrowth() {
  const sizes = [manyInterfaces(10), manyInterfaces(100)];
  for (const [measure, name, rounds] of [
    ['change', 'apply that changes every firewall', 3],
    ['same', 'apply that changes nothing', 3],
    ['status', 'status', 5],
  ]) {
    const { ten, hundred } = await interleave({ ten: sizes[0][measure], hundred: sizes[1][measure] }, { rounds });
    const detail = `${hundred.toFixed(0)} ms against ${ten.toFixed(0)} ms`;
    report(`${name}, 100 interfaces against 10, time`, hundred / ten, { atMost: 10, detail });
  }
  for (const { rig } of sizes) rig.close();
}

await benchServe();
await benchGrowth();
