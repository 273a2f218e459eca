// Shows the page that the address names: /app/NAME/ID/TAB/PART.
import {h, nodes} from './dom.js';
import {heading} from './parts.js';

const main = document.getElementById('main');
let pageFor, turn = 0;

async function build() {
  const [name = '', id, ...rest] = location.pathname.split('/').slice(2).filter(Boolean);
  try {
    const page = pageFor(name, id);
    if (!page || (id && !/^\d+$/.test(id))) throw new Error('There is no such page.');
    return await page(id && Number(id), ...rest);
  } catch (error) {
    return [heading({title: 'This page cannot be shown'}), h('p.error', {role: 'alert'}, error.message)];
  }
}

async function show({inPlace} = {}) {
  const mine = ++turn;
  main.ariaBusy = 'true';
  const page = h('div', null, nodes(await build()));
  // The old page stays for a moment, so that the new one does not jump as its parts arrive.
  const loaded = Promise.all([...page.querySelectorAll('[data-live]')].map(part => part.ready));
  await Promise.race([loaded, new Promise(resolve => setTimeout(resolve, 400))]);
  if (mine !== turn) return;
  main.replaceChildren(...page.childNodes);
  main.ariaBusy = null;
  if (!inPlace) scrollTo(0, 0);
  const focus = (inPlace && main.querySelector('.tabs [aria-current]')) || main.querySelector('h1') || main;
  if (mine > 1) focus.focus({preventScroll: true});
  await loaded;
  document.title = nodes(main.querySelector('h1')?.textContent, 'sm-fleet').join(' · ');
}

export function go(path, how) {
  history.pushState(null, '', path);
  return show(how);
}

export function start(find) {
  pageFor = find;
  addEventListener('popstate', () => {
    for (const dialog of document.querySelectorAll('dialog')) dialog.close();
    show({inPlace: true});
  });
  document.addEventListener('click', event => {
    const a = event.target.closest('a[href]');
    if (!a || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
    if (a.hash) {
      event.preventDefault();
      document.querySelector(a.hash).focus();
    } else if (a.pathname === '/' || a.pathname.startsWith('/app/')) {
      event.preventDefault();
      go(a.href, {inPlace: Boolean(a.closest('.tabs'))});
    }
  });
  show();
}
