// The small pieces that pages are made of.
import {h} from './dom.js';
import {number} from './format.js';

export const link = (path, ...text) => h('a', {href: `/app/${path}`}, text);

export function toast(text, tone = 'idle') {
  const note = h(`p.${tone}`, null, text);
  document.getElementById('toasts').replaceChildren(note);
  setTimeout(() => note.remove(), 6000);
}

// button ignores a second press while the first is being answered.
export function button(label, run, style) {
  async function onclick({currentTarget: pressed}) {
    if (pressed.working) return;
    [pressed.working, pressed.ariaBusy] = [true, 'true'];
    try {
      await run();
    } catch (error) {
      toast(error.message, 'bad');
    }
    [pressed.working, pressed.ariaBusy] = [false, null];
  }
  return h('button', {type: 'button', class: style, 'data-key': label, onclick}, label);
}

export function heading({title, parent, badges, about, actions}) {
  return h('div.heading.row.spread', null,
    h('div', null, parent && h('small', null, parent), h('div.row', null, h('h1', {tabindex: -1}, title), badges),
      about && h('p.muted', null, about)),
    actions && h('div.row', null, actions));
}

export const section = (title, about, ...actions) =>
  h('div.heading.row.spread', null, h('div', null, h('h2', null, title), h('p.muted', null, about)), h('div.row', null, actions));

export const card = (title, ...content) => h('section.card.stack', null, h('h2', null, title), content);
export const notice = (tone, ...text) => h(`p.notice.${tone}`, null, text);
export const empty = (...text) => h('p.empty', null, text);

export const tile = (label, n, path) =>
  h(path ? 'a.card.tile' : 'div.card.tile', {href: path && `/app/${path}`}, h('small', null, label), h('strong', null, number(n)));

export const facts = pairs =>
  h('dl.facts', null, pairs.filter(Boolean).map(([name, value]) => h('div', null, h('dt', null, name), h('dd', null, value || '–'))));

// tabs shows a row of [path, label, page], and the page that is asked for. The first is the default.
export async function tabs(base, asked, list, ...subject) {
  const shown = list.filter(Boolean), current = asked ? shown.find(([path]) => path === asked) : shown[0];
  if (!current) throw new Error('There is no such page.');
  const tab = entry => h('a', {href: `/app/${base}/${entry[0]}`, 'aria-current': entry === current && 'page'}, entry[1]);
  return [h('nav.tabs', {'aria-label': 'Sections'}, shown.map(tab)), await current[2](...subject)];
}
