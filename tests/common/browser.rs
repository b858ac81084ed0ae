//! Headless Chromium, driven over its DevTools protocol.

use super::binary::Folder;
use super::server::{Process, eventually};
use serde_json::{Value as Json, json};
use std::process::{Command, Stdio};
use std::{fs, net::TcpStream, time::Duration};
use tungstenite::{Message, WebSocket};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --disable-dev-shm-usage --remote-debugging-port=0";

pub struct Browser {
    socket: WebSocket<TcpStream>,
    session: Json,
    calls: u64,
    _process: Process,
    _profile: Folder,
}

impl Browser {
    /// The program is `chromium`, or what `CHROMIUM` says.
    pub fn open(url: &str) -> Browser {
        let profile = Folder::new();
        let mut command = Command::new(std::env::var("CHROMIUM").unwrap_or("chromium".into()));
        command.args(FLAGS.split_whitespace()).arg(format!("--user-data-dir={}", profile.path("").display()));
        // As root it does not start with its sandbox.
        command.args(super::brokers::is_root().then_some("--no-sandbox"));
        let process = Process(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("chromium"));
        let mut address = None;
        eventually("Chromium listens", || {
            let text = fs::read_to_string(profile.path("DevToolsActivePort")).unwrap_or_default();
            address = text.split_once('\n').map(|(port, path)| (format!("127.0.0.1:{port}"), path.trim().to_owned()));
            address.is_some()
        });
        let (host, path) = address.unwrap();
        let stream = TcpStream::connect(&host).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let socket = tungstenite::client(format!("ws://{host}{path}"), stream).unwrap().0;
        let mut browser = Browser { socket, session: Json::Null, calls: 0, _process: process, _profile: profile };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].clone();
        browser.session =
            browser.call("Target.attachToTarget", json!({"targetId": target, "flatten": true}))["sessionId"].clone();
        browser.call("Runtime.enable", json!({}));
        browser.resize([1280, 720]);
        browser.call("Page.navigate", json!({"url": url}));
        browser
    }

    /// Fails if a script of the page has thrown.
    pub fn call(&mut self, method: &str, params: Json) -> Json {
        self.calls += 1;
        let mut request = json!({"id": self.calls, "method": method, "params": params});
        if !self.session.is_null() {
            request["sessionId"] = self.session.clone();
        }
        self.socket.send(Message::text(request.to_string())).unwrap();
        loop {
            let reply: Json = self.socket.read().unwrap().to_text().unwrap().parse().unwrap();
            assert!(reply["method"] != "Runtime.exceptionThrown" && reply["error"].is_null(), "{method}: {reply}");
            if reply["id"] == self.calls {
                return reply["result"].clone();
            }
        }
    }

    pub fn evaluate(&mut self, script: &str) -> Json {
        let reply =
            self.call("Runtime.evaluate", json!({"expression": script, "returnByValue": true, "awaitPromise": true}));
        assert!(reply["exceptionDetails"].is_null(), "{script}: {reply}");
        reply["result"]["value"].clone()
    }

    /// Of the first element that matches, if it can be seen.
    pub fn text(&mut self, selector: &str) -> Option<String> {
        let script =
            format!("(it => it?.checkVisibility() ? it.textContent : null)(document.querySelector({selector:?}))");
        self.evaluate(&script).as_str().map(Into::into)
    }

    #[track_caller]
    pub fn sees(&mut self, selector: &str, text: &str) {
        eventually(&format!("{selector} shows {text:?}"), || {
            self.text(selector).is_some_and(|shown| shown.contains(text))
        });
    }

    pub fn middle_of(&mut self, selector: &str) -> [f64; 2] {
        self.sees(selector, "");
        let middle = "(box => [box.x + box.width / 2, box.y + box.height / 2])";
        serde_json::from_value(
            self.evaluate(&format!("{middle}(document.querySelector({selector:?}).getBoundingClientRect())")),
        )
        .unwrap()
    }

    fn mouse(&mut self, kind: &str, [x, y]: [f64; 2]) {
        self.call("Input.dispatchMouseEvent", json!({"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1}));
    }

    pub fn drag(&mut self, from: [f64; 2], to: [f64; 2]) {
        self.mouse("mousePressed", from);
        self.mouse("mouseMoved", to);
        self.mouse("mouseReleased", to);
    }

    pub fn click_at(&mut self, at: [f64; 2]) {
        self.drag(at, at);
    }

    pub fn click(&mut self, selector: &str) {
        self.sees(selector, "");
        self.evaluate(&format!("document.querySelector({selector:?}).scrollIntoView({{block: 'nearest'}})"));
        let at = self.middle_of(selector);
        self.click_at(at);
    }

    /// Replaces what a field holds.
    pub fn fill(&mut self, selector: &str, text: &str) {
        self.click(selector);
        self.evaluate(&format!("document.querySelector({selector:?}).select()"));
        self.call("Input.insertText", json!({"text": text}));
    }

    /// What a field holds.
    pub fn value(&mut self, selector: &str) -> String {
        self.evaluate(&format!("document.querySelector({selector:?}).value")).as_str().unwrap().into()
    }

    /// Keys are parted by spaces, and named as the page sees them, but for `Space` and a prefix `Shift+`.
    pub fn press(&mut self, keys: &str) {
        for key in keys.split(' ') {
            let (modifiers, key) = key.strip_prefix("Shift+").map_or((0, key), |key| (8, key));
            let (key, text, code) = match key {
                "Space" => (" ", " ", 32),
                "Enter" => (key, "\r", 13),
                "Tab" => (key, "", 9),
                _ => (key, "", 0),
            };
            for kind in ["keyDown", "keyUp"] {
                let event = json!({"type": kind, "key": key, "text": text, "modifiers": modifiers, "windowsVirtualKeyCode": code});
                self.call("Input.dispatchKeyEvent", event);
            }
        }
    }

    pub fn resize(&mut self, [width, height]: [u32; 2]) {
        let metrics = json!({"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false});
        self.call("Emulation.setDeviceMetricsOverride", metrics);
    }

    pub fn drop_file(&mut self, path: &std::path::Path) {
        let data = json!({"items": [], "files": [path], "dragOperationsMask": 1});
        for kind in ["dragEnter", "dragOver", "drop"] {
            self.call("Input.dispatchDragEvent", json!({"type": kind, "x": 400, "y": 300, "data": data}));
        }
    }

    /// Saves a picture if `RANGEWATCH_SCREENSHOTS` names a folder.
    pub fn screenshot(&mut self, name: &str) {
        if let Ok(folder) = std::env::var("RANGEWATCH_SCREENSHOTS") {
            std::thread::sleep(Duration::from_secs(2));
            let picture = self.call("Page.captureScreenshot", json!({}))["data"].clone();
            let bytes = self.evaluate(&format!("[...atob({picture})].map(byte => byte.charCodeAt(0))"));
            fs::write(format!("{folder}/{name}.png"), serde_json::from_value::<Vec<u8>>(bytes).unwrap()).unwrap();
        }
    }
}
