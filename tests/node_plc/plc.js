// A PLC with two tanks: node plc.js PORT FOLDER, where FOLDER is for its certificates.
// Each line of standard input is a JSON object of commands and settings, and is answered by a line of status.
const fs = require("fs");
const readline = require("readline");
const answer = console.log;
console.log = console.error; // node-opcua logs to standard output
const { Program } = require("./program");
const { Server } = require("./server");
const { Tank } = require("./tank");

const SCAN_MS = 10;
const USUAL = {
  // The program. These take effect at a download.
  ids: "names", // as ns=2;s=Tank1.Level. Or "numbers", from ns=2;i=100 and 200. Or "twins", a namespace for each tank
  order: [1, 2], // in which the tanks get their numbers or namespaces
  types: {}, // { Valve: "Int16" }
  access: {}, // { Bias: "CurrentWrite" }
  spare: 0, // more tags in each tank
  // The plant.
  counts: {}, // { Valve: 276.48 }: a tag's units in one per cent
  biasMin: null, // each scan limits the bias tag to these
  biasMax: null,
  ramp: null, // per cent a second: a forger replaces the level by this ramp, with noise
  quality: {}, // { "Tank1.Level": "BadSensorFailure", "Tank1.Bias.AccessLevel": "BadNotReadable" }
  // The server. A rule is { service, tags, status, times }, and one without a status holds the request until
  // `release`. `tags` is how the labels begin. The services Set and SetNonzero are a device's part of a Write.
  rules: [],
  limits: {}, // { Read: 5, points: 1 }, where `points` are continuation points
  unpublished: {}, // limits that it keeps and does not tell
  page: null, // references in one answer
  parents: true, // whether it can browse upward
  sessions: 10,
  sessionMs: null,
  keysMs: 600000, // the lifetime of a channel's keys
};

class Plc {
  async start(port, folder) {
    this.port = port;
    this.clear();
    this.server = new Server(this, folder);
    await this.server.initialize();
    this.program = new Program(this.server.engine.addressSpace, this);
    this.server.on("response", (response) => response.schema.name === "WriteResponse" && this.afterWrite());
    await this.server.start();
    let last = performance.now();
    setInterval(() => {
      const now = performance.now();
      for (const tank of this.tanks) tank.scan((now - last) / 1000, this.settings);
      last = now;
    }, SCAN_MS);
  }

  clear() {
    Object.assign(this, { settings: structuredClone(USUAL), tanks: [new Tank(), new Tank()], held: [],
                          requests: {}, largest: {}, hints: {}, waiting: null });
  }

  ruleFor(services, labels) {
    const rule = this.settings.rules.find(({ service, tags, times }) =>
      services.includes(service) && times !== 0 && (!tags || labels.some((label) => label?.startsWith(tags))));
    if (rule?.times) rule.times -= 1;
    return rule;
  }

  afterWrite() {
    const waiting = this.waiting;
    this.waiting = null;
    if (waiting) this.obey(waiting);
  }

  // `afterWrite` is an object like this one, obeyed as the next Write is answered and so between two samples.
  async obey({ reset, download, release, forget, trust, put = {}, afterWrite, ...settings }) {
    if (reset) this.clear();
    for (const name in settings) if (!(name in USUAL)) throw new Error(`There is no setting ${name}`);
    Object.assign(this.settings, settings);
    this.server.applySettings();
    if (reset || download) this.program.download();
    if (reset || forget) this.server.forgetSessions();
    if (release) for (const go of this.held.splice(0)) go();
    for (const [label, value] of Object.entries(put)) {
      const [, number, tag] = label.match(/^Tank(\d)\.(\w+)$/);
      this.tanks[number - 1].tags[tag] = value === "NaN" ? NaN : value;
    }
    this.waiting = afterWrite ?? this.waiting;
    if (trust) await this.server.serverCertificateManager.trustCertificate(fs.readFileSync(trust));
  }

  status() {
    const { requests, largest, hints } = this;
    const tanks = this.tanks.map(({ tags, writes, largestBias }) => ({ ...tags, writes, largestBias }));
    return { tanks, requests, largest, hints, held: this.held.length, sessions: this.server.currentSessionCount };
  }
}

async function main() {
  const plc = new Plc();
  await plc.start(Number(process.argv[2]), process.argv[3]);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    await plc.obey(JSON.parse(line));
    answer(JSON.stringify(plc.status()));
  }
}

main().then(() => process.exit(0), (error) => {
  console.error(error);
  process.exit(1);
});
