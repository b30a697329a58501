// Prints a recording's messages in time order, as MCAP's JavaScript library reads them through the indexes.
const { McapIndexedReader } = require("@mcap/core");
const { decompress } = require("fzstd");
const bytes = new Uint8Array(require("fs").readFileSync(process.argv[2]));

(async () => {
  const reader = await McapIndexedReader.Initialize({
    readable: { size: async () => BigInt(bytes.length), read: async (at, n) => bytes.slice(Number(at), Number(at + n)) },
    decompressHandlers: { zstd: (data, size) => decompress(data, new Uint8Array(Number(size))) },
  });
  for await (const message of reader.readMessages()) {
    const { topic, messageEncoding } = reader.channelsById.get(message.channelId);
    console.log(topic, messageEncoding, String(message.publishTime), Buffer.from(message.data).toString("hex"));
  }
})();
