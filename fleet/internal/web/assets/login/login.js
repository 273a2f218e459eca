import {request} from './request.js';

const {login, change} = document.forms;
const query = new URLSearchParams(location.search);

function enter() {
  const next = query.get('next') ?? '';
  location.replace(next.startsWith('/app/') ? next : '/');
}

function onSubmit(form, run) {
  const button = form.querySelector('button'), error = form.querySelector('.error');
  button.disabled = false;
  form.onsubmit = async event => {
    event.preventDefault();
    button.disabled = true;
    error.textContent = '';
    try {
      await run();
    } catch (e) {
      error.textContent = e.message;
      form.password.select();
    }
    button.disabled = false;
  };
}

onSubmit(login, async () => {
  await request('POST', '/session', {name: login.user.value, password: login.password.value});
  if (!(await request('GET', '/session')).mustChange) return enter();
  login.hidden = true;
  change.hidden = false;
  change.password.focus();
});

onSubmit(change, async () => {
  if (change.password.value !== change.again.value) throw new Error('The two passwords differ.');
  await request('PUT', '/session/password', {old: login.password.value, password: change.password.value});
  enter();
});

if (query.has('linked')) request('GET', '/session').then(me => me.mustChange || enter(), () => {});
