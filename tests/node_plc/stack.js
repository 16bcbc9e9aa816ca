// node-opcua. Under Node.js 20 it makes a 4096-bit key as it loads, only to decide whether to warn about a
// padding that loopmark does not use. That takes seconds, so it is left out.
require("node-opcua-secure-channel/dist/source/verify_pcks1").testRSAPKCS1V15_EncryptDecrypt = () => {};
module.exports = require("node-opcua");
