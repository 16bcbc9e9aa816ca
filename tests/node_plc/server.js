// An OPC UA server on loopback that counts its requests, and mistreats those that the settings name.
const path = require("path");
const ua = require("./stack");

const ITEMS = { Read: "nodesToRead", Write: "nodesToWrite", Browse: "nodesToBrowse",
                TranslateBrowsePathsToNodeIds: "browsePaths" };

class Server extends ua.OPCUAServer {
  constructor(plc, folder) {
    const store = (name) => new ua.OPCUACertificateManager({ rootFolder: path.join(folder, name),
                                                             automaticallyAcceptUnknownCertificate: false });
    super({
      host: "127.0.0.1", hostname: "127.0.0.1", port: plc.port,
      serverInfo: { applicationUri: "urn:tests:plc" },
      serverCertificateManager: store("server"), userCertificateManager: store("users"),
      securityModes: [ua.MessageSecurityMode.None, ua.MessageSecurityMode.SignAndEncrypt],
      securityPolicies: [ua.SecurityPolicy.None, ua.SecurityPolicy.Basic256Sha256],
      registerServerMethod: ua.RegisterServerMethod.HIDDEN,
      maxConnectionsPerEndpoint: 100,
    });
    this.plc = plc;
  }

  on_request(message, channel) {
    const plc = this.plc, settings = plc.settings, request = message.request;
    const service = request.schema.name.replace(/Request$/, ""), items = request[ITEMS[service]] ?? [];
    plc.requests[service] = (plc.requests[service] ?? 0) + 1;
    plc.largest[service] = Math.max(plc.largest[service] ?? 0, items.length);
    plc.hints[service] = request.requestHeader.timeoutHint;
    if (service === "CreateSession" && settings.sessionMs) request.requestedSessionTimeout = settings.sessionMs;
    const points = service === "Browse" ? settings.unpublished.points : null;
    this.engine.serverCapabilities.maxBrowseContinuationPoints = points ?? settings.limits.points ?? 0;
    if (service === "Browse") {
      request.requestedMaxReferencesPerNode = settings.page ?? request.requestedMaxReferencesPerNode;
      const upward = items.filter((item) => item.browseDirection === ua.BrowseDirection.Inverse);
      if (!settings.parents) for (const item of upward) item.nodeClassMask = ua.NodeClass.View; // no parent is one
    }
    const values = items.filter((item) => item.attributeId === ua.AttributeIds.Value);
    const rule = items.length > (settings.unpublished[service] ?? Infinity)
      ? { status: "BadTooManyOperations" }
      : plc.ruleFor([service], values.map((item) => plc.program.labels.get(item.nodeId.toString())));
    if (rule?.status) {
      const responseHeader = { serviceResult: ua.StatusCodes[rule.status] };
      return channel.send_response("MSG", new ua.ServiceFault({ responseHeader }), message);
    }
    const serve = () => channel.isOpened && super.on_request(message, channel);
    rule ? plc.held.push(serve) : super.on_request(message, channel);
  }

  applySettings() {
    const { limits, sessions, keysMs } = this.plc.settings, able = this.engine.serverCapabilities;
    for (const service of Object.keys(ITEMS)) able.operationLimits[`maxNodesPer${service}`] = limits[service] ?? 0;
    able.maxSessions = sessions;
    for (const endpoint of this.endpoints) endpoint.defaultSecureTokenLifetime = keysMs;
  }

  forgetSessions() {
    for (const session of Object.values(this.engine._sessions)) {
      this.engine.closeSession(session.authenticationToken, true, "Terminated");
    }
  }
}

module.exports = { Server };
