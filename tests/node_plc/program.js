// The tanks' tags in the address space. A download deletes them all and adds them again.
const ua = require("./stack");

const TYPES = { Level: "Float", Valve: "Float", Bias: "Float", Setpoint: "Float", Heartbeat: "Int16",
                Manual: "Boolean", Alarm: "UInt16", Verified: "Boolean" };
const READ_ONLY = ["Level", "Valve", "Manual"];

class Program {
  constructor(space, plc) {
    this.space = space;
    this.plc = plc;
    this.namespaces = [space.registerNamespace("urn:tests:first"), space.registerNamespace("urn:tests:second")];
    this.nodes = [];
    this.labels = new Map(); // from a node's id to a label such as Tank1.Level
  }

  download() {
    const { order, ids, spare } = this.plc.settings, twins = ids === "twins";
    for (const node of this.nodes.splice(0).reverse()) this.space.deleteNode(node);
    this.labels.clear();
    this.namespaces.forEach((each, i) => (each.namespaceUri = `urn:tests:${twins ? "tank" + order[i] : i}`));
    order.forEach((number, place) => {
      const namespace = this.namespaces[twins ? place : 0], name = twins ? "Tank" : `Tank${number}`;
      const folder = namespace.addObject({ organizedBy: this.space.rootFolder.objects, browseName: name,
                                           nodeId: `s=${name}` });
      this.nodes.push(folder);
      Object.keys(TYPES).forEach((tag, i) => {
        const nodeId = ids === "numbers" ? `i=${100 * (place + 1) + i}` : `s=${name}.${tag}`;
        this.addTag(namespace, { componentOf: folder, browseName: tag, nodeId }, number);
      });
      for (let i = 0; i < spare; i++) {
        const nodeId = `s=${name}.Spare${i}`, dataType = "Double", value = { dataType, value: i };
        const options = { componentOf: folder, browseName: `Spare${i}`, nodeId, dataType, value };
        this.nodes.push(namespace.addVariable(options));
      }
    });
  }

  addTag(namespace, options, number) {
    const plc = this.plc, tag = options.browseName, label = `Tank${number}.${tag}`;
    const dataType = plc.settings.types[tag] ?? TYPES[tag], tank = plc.tanks[number - 1];
    const access = plc.settings.access[tag] ?? (READ_ONLY.includes(tag) ? "CurrentRead" : "CurrentRead | CurrentWrite");
    const timestamped_get = () => new ua.DataValue({
      value: { dataType, value: dataType.includes("Int") ? Math.round(tank.tags[tag]) : tank.tags[tag] },
      statusCode: ua.StatusCodes[plc.settings.quality[label] ?? "Good"],
      sourceTimestamp: new Date(),
    });
    const timestamped_set = (written, done) => {
      const value = written.value.value, rule = plc.ruleFor(value ? ["Set", "SetNonzero"] : ["Set"], [label]);
      if (rule?.status) return done(null, ua.StatusCodes[rule.status]);
      const land = () => {
        tank.write(tag, value);
        tank.scan(0, plc.settings); // so that the valve has its bias by the next Read, however busy the machine is
        done(null, ua.StatusCodes.Good);
      };
      rule ? plc.held.push(land) : land();
    };
    const node = namespace.addVariable({ ...options, dataType, accessLevel: access, userAccessLevel: access,
                                         minimumSamplingInterval: 1, value: { timestamped_get, timestamped_set } });
    const readAttribute = node.readAttribute.bind(node);
    node.readAttribute = (context, attribute, ...rest) => {
      const status = plc.settings.quality[`${label}.${ua.AttributeIds[attribute]}`];
      if (status) return new ua.DataValue({ statusCode: ua.StatusCodes[status] });
      return readAttribute(context, attribute, ...rest);
    };
    this.nodes.push(node);
    this.labels.set(node.nodeId.toString(), label);
  }
}

module.exports = { Program };
