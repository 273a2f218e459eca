// Parts of a page that load their own data. Only those that are in the document are refreshed, so none needs to be stopped.
import {h, patch} from './dom.js';

const interval = 3000;

// live shows draw(await load()). With poll, it does so again every few seconds.
export function live(load, draw, {poll = true, tag = 'div.stack'} = {}) {
  const element = h(tag, {'data-live': poll ? 'poll' : 'change'});
  let turn = 0, data, problem;
  element.redraw = () => patch(element, problem && h('p.error', {role: 'alert', 'data-key': 'problem'}, problem), data && draw(data));
  element.refresh = async () => {
    const mine = ++turn, began = performance.now();
    element.ariaBusy = 'true';
    const [loaded, failure] = await load().then(value => [value, null], error => [data, error.message]);
    if (mine !== turn) return;
    [data, problem] = [loaded, failure];
    // What is costly for the server is asked for less often.
    element.due = performance.now() + Math.min(5 * (performance.now() - began), 10 * interval);
    element.ariaBusy = null;
    element.redraw();
  };
  element.ready = element.refresh();
  return element;
}

// refresh is for after a change.
export const refresh = () => Promise.all([...document.querySelectorAll('[data-live]')].map(element => element.refresh()));

function poll() {
  if (document.hidden) return;
  for (const element of document.querySelectorAll('[data-live=poll]:not([aria-busy])')) {
    if (element.due <= performance.now()) element.refresh();
  }
}

setInterval(poll, interval);
document.addEventListener('visibilitychange', poll);
