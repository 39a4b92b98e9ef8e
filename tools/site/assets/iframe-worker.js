// Browsers refuse to start a Web Worker from a file: address, and the search runs in one. So that
// the manual can be searched straight from the disk, run the worker's script in a hidden frame.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = document.createElement("iframe");
      frame.hidden = true;
      document.body.append(frame);
      const scope = frame.contentWindow;
      scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));
      const script = scope.document.createElement("script");
      script.src = new URL(url, location.href);
      const loaded = new Promise((resolve) => script.addEventListener("load", resolve));
      scope.document.head.append(script);
      this.postMessage = (data) =>
        loaded.then(() => scope.dispatchEvent(new MessageEvent("message", { data })));
    }
  };
}
