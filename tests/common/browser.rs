//! Headless Chromium, driven over its DevTools protocol.

use super::binary::Folder;
use super::server::{Process, eventually};
use serde_json::{Value as Json, json};
use std::process::{Command, Stdio};
use std::{fs, net::TcpStream, time::Duration};
use tungstenite::{Message, WebSocket};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --disable-dev-shm-usage --remote-debugging-port=0";

/// The session with which a tab is driven.
pub struct Tab(Json);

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
        browser.open_tab(url);
        browser
    }

    /// Goes on in a new tab, and gives the one that it has left. Each has its own window, so that none is hidden.
    /// `RANGEWATCH_LATENCY_MS` puts it on a slow link.
    pub fn open_tab(&mut self, url: &str) -> Tab {
        let left = self.switch_to(Tab(Json::Null));
        let target = self.call("Target.createTarget", json!({"url": "about:blank", "newWindow": true}));
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        self.session = self.call("Target.attachToTarget", attach)["sessionId"].clone();
        self.call("Runtime.enable", json!({}));
        self.call("Emulation.setFocusEmulationEnabled", json!({"enabled": true}));
        self.resize([1280, 720]);
        if let Ok(millis) = std::env::var("RANGEWATCH_LATENCY_MS") {
            self.set_network(Duration::from_millis(millis.parse().unwrap()), false);
        }
        self.call("Page.navigate", json!({"url": url}));
        left
    }

    /// Gives the tab that it has left.
    pub fn switch_to(&mut self, tab: Tab) -> Tab {
        Tab(std::mem::replace(&mut self.session, tab.0))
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
        let mut last = None;
        eventually(&format!("{selector} shows {text:?}"), || {
            let shown = self.text(selector);
            // The output of a test that fails tells what was there instead.
            if last.replace(shown.clone()).as_ref() != Some(&shown) {
                println!("{selector}: {shown:?}");
            }
            shown.is_some_and(|shown| shown.contains(text))
        });
    }

    /// Waits until an expression is true.
    #[track_caller]
    pub fn awaits(&mut self, expression: &str) {
        eventually(expression, || self.evaluate(expression) == true);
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

    fn bring_into_view(&mut self, selector: &str) -> [f64; 2] {
        self.sees(selector, "");
        self.evaluate(&format!("document.querySelector({selector:?}).scrollIntoView({{block: 'nearest'}})"));
        self.middle_of(selector)
    }

    pub fn click(&mut self, selector: &str) {
        let at = self.bring_into_view(selector);
        self.click_at(at);
    }

    /// Each step has the places of all the fingers. They are lifted after the last.
    pub fn touch(&mut self, steps: &[&[[f64; 2]]]) {
        for (index, fingers) in steps.iter().enumerate() {
            let points: Vec<Json> =
                fingers.iter().zip(0..).map(|([x, y], id)| json!({"x": x, "y": y, "id": id})).collect();
            let kind = if index == 0 { "touchStart" } else { "touchMove" };
            self.call("Input.dispatchTouchEvent", json!({"type": kind, "touchPoints": points}));
        }
        self.call("Input.dispatchTouchEvent", json!({"type": "touchEnd", "touchPoints": []}));
    }

    pub fn tap_at(&mut self, at: [f64; 2]) {
        self.touch(&[&[at]]);
    }

    pub fn tap(&mut self, selector: &str) {
        let at = self.bring_into_view(selector);
        self.tap_at(at);
    }

    /// Sets a control that takes no typing, such as a menu or a slider.
    pub fn set(&mut self, selector: &str, value: &str) {
        self.sees(selector, "");
        self.evaluate(&format!(
            "(it => {{ it.value = {value:?}; for (const kind of ['input', 'change']) it.dispatchEvent(new Event(kind)); }})\
            (document.querySelector({selector:?}))"
        ));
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

    /// From now on it has a touch screen that is 390 pixels wide.
    pub fn become_phone(&mut self) {
        let metrics = json!({"width": 390, "height": 740, "deviceScaleFactor": 1, "mobile": true});
        self.call("Emulation.setDeviceMetricsOverride", metrics);
        self.call("Emulation.setTouchEmulationEnabled", json!({"enabled": true, "maxTouchPoints": 2}));
    }

    pub fn set_network(&mut self, latency: Duration, is_offline: bool) {
        let conditions = json!({"offline": is_offline, "latency": latency.as_millis() as u64,
            "downloadThroughput": -1, "uploadThroughput": -1});
        self.call("Network.enable", json!({}));
        self.call("Network.emulateNetworkConditions", conditions);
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
