// The foot of the menu: who is logged in.
import {del, put} from '../lib/api.js';
import {ask} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {input} from '../lib/fields.js';
import {button} from '../lib/parts.js';
import {admin, me} from '../lib/session.js';

const secret = (name, label, props) => input(name, label, {type: 'password', autocomplete: 'new-password', required: true, ...props});

const changePassword = () => ask({
  title: 'Change your password',
  about: 'This ends your other sessions.',
  fields: [
    secret('old', 'Old password', {autocomplete: 'current-password'}),
    secret('password', 'New password', {minlength: 12, hint: 'At least 12 characters.'}),
    secret('again', 'New password again'),
  ],
  submit: 'Save',
  async run({old, password, again}) {
    if (password !== again) throw new Error('The two passwords differ.');
    await put('/session/password', {old, password});
    return 'Your password is changed';
  },
});

const logOut = () => del('/session').then(() => location.assign('/login'));

export const account = () => h('footer', null,
  h('strong', null, me.name), h('small', null, admin ? 'admin of all owners' : `${me.role} of ${me.ownerName}`),
  h('div.row', null, button('Password', changePassword, 'quiet'), button('Log out', logOut, 'quiet')));
