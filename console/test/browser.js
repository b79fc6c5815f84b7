// Chromium on the console of the lab's agent. tests/tests/operations/console.rs runs these files.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { after, test } from "node:test";
import { chromium } from "playwright-core";

export const ORIGIN = "http://127.0.0.1:9477";

const executablePath = execFileSync("sh", ["-c", "command -v chromium"]).toString().trim();
const browser = await chromium.launch({ executablePath });
after(() => browser.close());

/** A test that also fails on a script's error, a dialog, or a request to anywhere else. */
export function visit(name, token, body, options = {}) {
  test(name, async () => {
    const viewport = { width: 1180, height: 640 };
    const page = await browser.newPage({ viewport, locale: "en-GB", ...options });
    page.setDefaultTimeout(60_000);
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("dialog", (dialog) => faults.push(dialog.message()));
    page.on("request", (it) => it.url().startsWith(ORIGIN) || faults.push(it.url()));
    await page.goto(ORIGIN);
    if (token) {
      await page.getByLabel("Token").waitFor();
      await page.keyboard.type(`${token}\n`);
      await page.getByRole("heading", { name: "Approvals" }).waitFor();
    }
    try {
      await body(page);
    } catch (error) {
      await shoot(page, "failure");
      throw error;
    } finally {
      await page.close();
    }
    assert.deepEqual(faults, []);
  });
}

export function sees(within, text) {
  return within.getByText(text).first().waitFor();
}

export function shoot(page, name) {
  return page.screenshot({
    path: `${process.env.SCREENSHOTS}/${name}.png`,
    fullPage: true,
    caret: "initial",
  });
}
