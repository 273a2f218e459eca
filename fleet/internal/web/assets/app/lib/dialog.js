import {h, patch} from './dom.js';
import {read} from './fields.js';
import {percent, size} from './format.js';
import {refresh} from './live.js';
import {button, toast} from './parts.js';

function open(title, form, wide) {
  form.prepend(h('h2', null, title));
  const dialog = h('dialog', {class: wide && 'wide', 'aria-label': title, onclose: () => dialog.remove()}, form);
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

// ask shows a form, and gives its values to run. What run returns, if it is text, is said when the dialog has closed.
// With reach, the form cannot be sent until reach has said what those very values would touch.
export function ask({title, about, fields, submit, danger, wide, reach, run}) {
  const error = h('p.error', {role: 'alert'}), outlook = h(`p.notice.${danger ? 'warn' : 'busy'}`, {role: 'status'}, reach && 'Counting…');
  const meter = h('div'), closed = new AbortController();
  const send = h('button.primary', {class: danger && 'danger'}, submit);
  const form = h('form', {onsubmit, oninput}, about && h('p.muted', null, about), fields, outlook, meter, error,
    h('footer.row', null, button('Close', () => dialog.close()), send));
  const dialog = open(title, form, wide);
  dialog.addEventListener('close', () => closed.abort());
  let turn = 0, timer, sending = false;

  function oninput(event) {
    for (const follower of form.querySelectorAll('[data-follows]')) follower.follow(read(form));
    error.textContent = '';
    if (!reach) return;
    const mine = ++turn;
    send.disabled = true;
    outlook.ariaBusy = 'true';
    clearTimeout(timer);
    timer = setTimeout(async () => {
      const [words, problem] = await Promise.resolve(read(form)).then(reach).then(value => [value, ''], e => [null, e.message]);
      if (mine !== turn) return;
      patch(outlook, words);
      [error.textContent, send.disabled, outlook.ariaBusy] = [problem, Boolean(problem), null];
    }, event ? 200 : 0);
  }

  const progress = (done, all) =>
    patch(meter, h('progress', {value: done, max: all}), h('small', null, `${size(done)} of ${size(all)} (${percent(done, all)})`));

  async function onsubmit(event) {
    event.preventDefault();
    if (sending) return;
    sending = send.disabled = true;
    error.textContent = '';
    try {
      const said = await run(read(form), {signal: closed.signal, progress});
      dialog.close();
      if (typeof said === 'string') toast(said);
    } catch (e) {
      if (dialog.open) error.textContent = e.message;
      else toast(`${title}: ${e.message}`, 'bad');
      patch(meter);
      sending = send.disabled = false;
      error.scrollIntoView({block: 'center'});
    }
    refresh();
  }

  oninput();
}

// confirm is for a dangerous step that has no fields. call does it.
export const confirm = (title, submit, call, done, reach) => ask({title, submit, danger: true, reach, run: () => call().then(() => done)});

// reveal shows a secret, which the server cannot show again.
export function reveal(title, secret, ...about) {
  const text = h('code.secret', null, secret);
  // A page that is not served by https has no clipboard.
  const copy = button('Copy', async () => {
    getSelection().selectAllChildren(text);
    await navigator.clipboard?.writeText(secret);
    copy.textContent = navigator.clipboard ? 'Copied' : 'Selected';
  });
  open(title, h('form', {method: 'dialog'}, h('p', null, about), text, h('small', null, 'Copy it now. It will not be shown again.'),
    h('footer.row', null, copy, h('button.primary', null, 'Done'))));
}
